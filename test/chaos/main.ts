// `npm run chaos`. docs/how-it-works/guarantees.md says what it does and how to read its report.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { Command, Option } from 'commander';
import { CLUSTER_PROGRAMS } from '../support/cluster.js';
import { number, whole } from '../support/flags.js';
import { SABOTAGE } from '../support/sabotage.js';
import { check, VIOLATIONS } from './checker.js';
import { startConsumers } from './consumers.js';
import { startCustomers } from './customers.js';
import { explain } from './explain.js';
import { FAULTS } from './faults.js';
import { onCall } from './operator.js';
import { runFaults } from './schedule.js';
import { collectNotes, readLog, readMirror, readOutbox } from './store.js';
import { watchForStalls } from './watchdog.js';
import { buildWorld } from './world.js';
import { startWriters } from './writers.js';

const program = new Command('npm run chaos --')
  .option(
    '--events <n>',
    'events to commit; giving it leaves out the full-size fault tests',
    whole(100, 5_000_000),
    1_000_000,
  )
  .option('--faults <n>', 'faults to inject', whole(0, 10_000), 200)
  .option('--seed <n>', 'plans the faults and the writes', whole(0, 1_000_000), 1)
  .option('--rate <n>', 'the most events a second', whole(1, 1_000_000), 1500)
  .addOption(
    new Option('--kinds <kind...>', 'the faults to choose from')
      .choices(Object.keys(FAULTS))
      .default(Object.keys(FAULTS), 'all'),
  )
  .option('--error-rate <share>', 'webhook calls that get a 500', number(0, 0.9), 0.002)
  .option('--slow-rate <share>', 'webhook calls that take 300 ms', number(0, 1), 0.005)
  .option(
    '--patience <seconds>',
    'how long to wait at the end while nothing moves',
    whole(1, 3600),
    60,
  )
  .addOption(
    new Option('--sabotage <how>', 'break the relay, to see the checker catch it').choices(
      Object.keys(SABOTAGE),
    ),
  )
  .option('--json', 'print the report as JSON')
  .parse();
const options: any = program.opts();
if (options.kinds.every((kind) => kind === 'add-destination'))
  program.error('--kinds needs a fault besides add-destination.');
if (
  !CLUSTER_PROGRAMS.pg_basebackup &&
  options.faults > 0 &&
  options.kinds.some((kind) => FAULTS[kind].copies)
)
  program.error(
    'Failovers and restores need pg_basebackup. Set FERRYBOX_POSTGRES_BIN to a PostgreSQL that has it, or choose other --kinds.',
  );

const say = (line) =>
  console.error(`${(performance.now() / 1000).toFixed(0).padStart(5)} s  ${line}`);

async function run(cleanUps) {
  const world = await buildWorld(options, cleanUps);
  const [source, store] = [world.source.pool, world.store.pool];
  if (options.sabotage) await SABOTAGE[options.sabotage](source);
  for (const relay of world.relays) relay.start();
  const consumers = startConsumers(world.ports, options);
  cleanUps.push(consumers.stop);

  const stopWatching = await watchForStalls(source);
  const startedAt = performance.now();
  const writers = startWriters(source, options, world.receiver.distinct);
  const customers = await startCustomers(world, writers, options, cleanUps);
  const operator = (world.operator = onCall(world, writers, options));
  const planned = await runFaults(world, writers, options, say);
  await writers.finish();
  await customers.finish();
  say('all written; waiting for the relays');
  await operator.waitForDelivery();
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  const unattendedRows = await readMirror(store);
  const unattendedChosen = await readMirror(store, 'chosen');
  if (world.failovers.length > 0) await operator.repair();
  await consumers.stop();
  await Promise.all(world.relays.map((relay) => relay.end('SIGTERM')));
  const stalls = await stopWatching();
  const faults = [...planned, ...stalls];

  say('checking');
  await collectNotes(store, world.notes);
  const log = async (name, addedAt?) => ({
    name,
    addedAt,
    rows: await readLog(store, name),
    arrivals: world.notes.arrivals[name],
  });
  const { longestStall, ...report } = check({
    ledger: writers.ledger,
    transactions: new Set(
      (await source.query('select id from transactions')).rows.map(({ id }) => id),
    ),
    outbox: await readOutbox(source),
    logs: [await log('log'), ...(world.lateAddedAt ? [await log('late', world.lateAddedAt)] : [])],
    hooks: world.receiver.arrivals,
    endpoints: customers.all,
    mirror: {
      rows: unattendedRows,
      repairedRows: await readMirror(store),
      steps: world.notes.steps,
    },
    chosen: {
      rows: unattendedChosen,
      repairedRows: await readMirror(store, 'chosen'),
      leaks: world.notes.leaks,
    },
    pull: consumers.seen,
    failovers: world.failovers,
    looks: operator.looks,
    resets: world.resets,
    faults,
  });
  const passed = VIOLATIONS.every((name) => report[name] === 0) && world.problems.length === 0;
  for (const line of explain(longestStall, world.receiver.arrivals.mail, faults, world.failovers))
    say(line);
  if (!passed)
    say(`the end of the relays' log:\n${readFileSync(world.logFile, 'utf8').slice(-6000)}`);

  const kinds = Object.fromEntries(
    options.kinds.map((name) => [name, faults.filter(({ kind }) => kind === name).length]),
  );
  const postgres = (await source.query('show server_version')).rows[0].server_version;
  const eventsReset = world.resets.reduce((sum, { numbers }) => sum + numbers.length, 0);
  return {
    passed,
    seed: options.seed,
    postgres,
    seconds,
    faults: planned.length,
    kinds,
    unplannedStalls: stalls.length,
    eventsReset,
    consumersNacks: consumers.seen.nacks,
    consumersDeaths: consumers.seen.deaths,
    endpoints: {
      came: customers.all.length,
      went: customers.all.filter(({ removed }) => removed).length,
      calls: customers.all.reduce((sum, { arrivals }) => sum + arrivals.length, 0),
      hungCalls: customers.all.reduce((sum, { hungCalls }) => sum + hungCalls, 0),
    },
    ...report,
    problems: world.problems,
  };
}

const cleanUps = [];
async function cleanUp() {
  while (cleanUps.length > 0) await cleanUps.pop()();
}
const leave = (code) => cleanUp().finally(() => process.exit(code));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => leave(130));
process.on('uncaughtException', (error) => (console.error(error), leave(2)));

const result = await run(cleanUps).catch((error) => (console.error(error), leave(2)));
if (options.json) console.log(JSON.stringify(result));
else {
  for (const [name, value] of Object.entries(result)) {
    console.log(
      name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`).padEnd(36),
      JSON.stringify(value),
    );
  }
}
await cleanUp();

// Last, the fault tests that `npm run test:system` scales down, unless a run of another size was asked for.
const fullSize = result.passed && program.getOptionValueSource('events') === 'default';
const tests =
  fullSize &&
  spawnSync('npm', ['test', '--', 'faults/outages', 'faults/scale', '--verbose'], {
    env: { ...process.env, FERRYBOX_FULL_SIZE: '1' },
    stdio: ['ignore', 2, 2],
  });
process.exit(result.passed && (!tests || tests.status === 0) ? 0 : 1);
