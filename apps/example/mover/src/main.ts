// `npm run move`: the steps that take the monolith's customers to the shop.
import { once } from 'node:events';
import { Command, InvalidArgumentError } from 'commander';
import { startRelay } from 'ferrybox/relay';
import { CustomerMigration } from '../../shared/src/customer-migration.js';
import { Database } from '../../shared/src/database/database.js';

const db = new Database();
const migration = new CustomerMigration(db);
const { customers, cutOver } = migration;

function wholeNumber(text: string, max: number): number {
  if (/^\d+$/.test(text) && Number(text) <= max) return Number(text);
  throw new InvalidArgumentError(`Give a whole number up to ${max}.`);
}

function print(report: object, problems: number): void {
  console.log(JSON.stringify(report));
  if (problems > 0) process.exitCode = 1;
}

const program = new Command('npm run move --').hook('preAction', () => db.onModuleInit());

program
  .command('add-capture')
  .description("have the monolith's writes noted, on MySQL or MongoDB")
  .action(() => customers.addCapture());

program
  .command('remove-capture')
  .description('end that')
  .action(() => customers.removeCapture());

program
  .command('relay')
  .description("bring the monolith's changes to the shop, and the shop's to the monolith")
  .action(async () => {
    const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
    // The import brings what happened before.
    const [shop, monolith] = [customers.follower({ from: 'now' }), customers.bridge()];
    // Only a monolith on PostgreSQL has an outbox of its own.
    const relays = process.env.LEGACY_DATABASE_URL?.startsWith('postgres')
      ? [
          await startRelay({ database: { env: 'LEGACY_DATABASE_URL' }, destinations: { shop } }),
          await startRelay({ destinations: { monolith } }),
        ]
      : [await startRelay({ destinations: { shop, monolith } })];
    await stopped;
    await Promise.all(relays.map((relay) => relay.stop()));
  });

program
  .command('import')
  .description('import the customers that are not in yet')
  .option('--rate <rows>', 'at most this many a second', (text) => wholeNumber(text, 1_000_000))
  .action(async ({ rate }: { rate?: number }) => {
    const report = await customers.import({ rowsPerSecond: rate });
    print(report, report.rejected);
  });

program
  .command('hand-over')
  .description('set the flag, and move the customers that it wants on the other side')
  .argument('<percent>', "the shop's share", (text) => wholeNumber(text, 100))
  .action(async (percent: number) => {
    await cutOver.installFence();
    await migration.setFlag(percent);
    const report = await cutOver.handOver();
    print({ ...report, owners: await cutOver.owners() }, report.failed);
  });

try {
  await program.parseAsync();
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
await migration.onApplicationShutdown();
await db.destroy();
