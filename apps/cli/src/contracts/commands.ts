import type { Cli } from '../command.js';
import { once } from '../flags.js';
import type * as actions from './actions.js';

const DEFAULT_SNAPSHOT = 'ferrybox.contracts.json';

/** The actions are loaded late, as no other command needs them. */
const run =
  (name: keyof typeof actions) =>
  async (flags: unknown): Promise<void> =>
    (await import('./actions.js'))[name](flags as never);

export function addContracts(program: Cli): void {
  const contracts = program
    .command('contracts')
    .description('check event contracts for breaking changes, and document them')
    .examples('contracts snapshot --contracts src/events.ts', 'contracts check');

  const add = (name: string, description: string, examples: readonly string[]): Cli =>
    contracts
      .add(name, description, examples)
      .option(
        '--contracts <modules...>',
        'the .ts, .js, .mjs or .cjs files that export the contracts (default: the files named in the snapshot)',
      )
      .option('--snapshot <file>', 'the snapshot file', DEFAULT_SNAPSHOT);

  add('snapshot', 'write the current contracts to a JSON Schema snapshot, for you to commit', [
    'contracts snapshot --contracts src/orders/events.ts src/customers/events.ts',
  ])
    .option('--force', 'accept a breaking change')
    .action(run('snapshot'));

  add(
    'check',
    'exit with 1 if a contract has a breaking change without a new version and an upgrade',
    ['contracts check --strict', 'contracts check --stored'],
  )
    .option('--stored', 'also check every event in the database against its contract')
    .option('--strict', 'also exit with 1 if the snapshot is out of date')
    .action(run('check'));

  add('docs', 'write an AsyncAPI 3 catalogue of the events', [
    'contracts docs --title Shop --output asyncapi.json',
  ])
    .option('-o, --output <file>', 'write to this file in place of standard output', once)
    .option('--title <text>', 'the title of the catalogue', 'Events')
    .option('--api-version <text>', 'the version of the catalogue', '1.0.0')
    .action(run('docs'));
}
