// `npm run bench`. docs/how-it-works/performance.md gives the method and the figures.
import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { Argument, Command } from 'commander';
import { number, whole } from '../support/flags.js';
import { CHARTS } from './chart.js';
import { table } from './report.js';
import { buildStage } from './stage.js';

const QUICK_SUITES = ['drain', 'latency', 'writers'];
const SUITES = [
  ...QUICK_SUITES,
  'growth',
  'cost',
  'relays',
  'destinations',
  'rules',
  'outboxes',
  'endpoints',
  'trouble',
  'upkeep',
  'soak',
  'sinks',
  'verify',
  'console',
  'import',
  'capture',
];

const program = new Command('npm run bench --')
  .addArgument(
    new Argument('[suites...]', 'what to measure').choices(SUITES).default(SUITES, 'all'),
  )
  .option(
    '--rounds <n>',
    'how often to take each figure (default: 5, or 3 if it is slow)',
    whole(1, 100),
  )
  .option('--scale <share>', 'shrinks the sizes and times, for a quick look', number(0.001, 10), 1)
  .option(
    '--soak-rate <n>',
    'events a second in the soak; 500 takes an hour',
    whole(100, 20_000),
    6000,
  )
  .option('--case <text>', 'only the cases, sinks and stores with this in their name')
  .option('--no-peers', 'drain against the bare copy alone')
  .option('--chart <folder>', 'draw drain.svg and latency.svg there')
  .parse();
const flags: any = program.opts();
const options = {
  ...flags,
  scaled: (size) => Math.ceil(size * flags.scale),
  wants: (name) => name.includes(flags.case ?? ''),
  say: (line) => console.error(`${(performance.now() / 1000).toFixed(0).padStart(5)} s  ${line}`),
};

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(130));

const stage = await buildStage();
const [{ server_version }] = await stage.admin.rows('show server_version');
console.log(
  `${cpus().length} × ${cpus()[0].model}, PostgreSQL ${server_version}, Node ${process.version}`,
);

for (const suite of program.processedArgs[0]) {
  options.say(suite);
  const rounds = flags.rounds ?? (QUICK_SUITES.includes(suite) ? 5 : 3);
  const rows = await (await import(`./suites/${suite}.js`)).run(stage, { ...options, rounds });
  if (rows.length === 0) continue;
  console.log(`\n${table(rows)}`);
  if (flags.chart && suite in CHARTS) {
    mkdirSync(flags.chart, { recursive: true });
    writeFileSync(join(flags.chart, `${suite}.svg`), CHARTS[suite](rows));
  }
}
process.exit(0);
