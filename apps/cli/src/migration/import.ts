import { Option } from 'commander';
import type { FileOptions } from 'ferrybox/migration';
import type { Cli } from '../command.js';
import { type CommonFlags, once, positive } from '../flags.js';

export interface ImportFlags extends CommonFlags, FileOptions {
  readonly type: string;
  readonly key: string;
  readonly keyPrefix?: string;
  readonly contracts?: string;
  readonly dryRun?: boolean;
  readonly rowsPerSecond?: number;
  readonly batchSize?: number;
  readonly rejects?: string;

  readonly query?: string;
  readonly url?: string;
  readonly urlModule?: string;
  readonly urlEnv?: string;
}

const SQL_FLAGS = ['query', 'url', 'urlEnv', 'urlModule'];
const fileOption = (flags: string, description: string): Option =>
  new Option(flags, description).conflicts(SQL_FLAGS).helpGroup('A file (default: detected):');
const sqlOption = (flags: string, description: string): Option =>
  new Option(flags, description).argParser(once).helpGroup('A query, in place of a file:');

export function addImport(program: Cli): void {
  program
    .add('import', 'turn each row of a file or a query into one snapshot event', [
      'import customers.csv --type customer.saved --key id --key-prefix customer/',
      'import customers.ndjson -t customer.saved -k id --contracts events.ts --dry-run',
      'import -t order.saved -k id --query "select * from orders" --url-env LEGACY_URL',
    ])
    .argument('[file]', 'a CSV or NDJSON file')
    .requiredOption('-t, --type <type>', 'the type of the events', once)
    .requiredOption('-k, --key <column>', 'the column that names a row', once)
    .option('--key-prefix <text>', "what comes before it in the event's key", once)
    .option(
      '--contracts <module>',
      'a .ts, .js, .mjs or .cjs file with a contract of that type',
      once,
    )
    .option('-n, --dry-run', 'try every row, and keep none')
    .option('--rows-per-second <n>', 'go no faster than this', positive)
    .option('--batch-size <n>', 'the most rows in one transaction (default: 1000)', positive)
    .option('--rejects <file>', 'write every rejection there, as NDJSON', once)
    .addOption(fileOption('--format <format>', 'what it holds').choices(['csv', 'ndjson']))
    .addOption(fileOption('--delimiter <char>', 'what separates the values, such as ";" or tab'))
    .addOption(fileOption('--encoding <name>', 'such as utf-8, utf-16le or windows-1252'))
    .addOption(
      fileOption('--header-line <n>', 'the line that names the columns').argParser(positive),
    )
    .addOption(fileOption('--keep-totals', 'also import rows that look like totals or notes'))
    .addOption(sqlOption('--query <sql>', 'a SELECT, which is paged by --key'))
    .addOption(sqlOption('--url-env <name>', 'the variable with its postgres:// or mysql:// URL'))
    .addOption(sqlOption('--url <url>', 'or that URL itself').conflicts('urlEnv'))
    .addOption(
      sqlOption(
        '--url-module <file>',
        'or a module whose default export is { url, credentials }',
      ).conflicts(['url', 'urlEnv']),
    )
    .action(async (file: string | undefined, flags: ImportFlags) => {
      const { importCommand } = await import('./import-command.js');
      await importCommand(file, flags);
    });
}
