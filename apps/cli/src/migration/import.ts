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
  new Option(flags, description)
    .conflicts(SQL_FLAGS)
    .helpGroup('Reading a file (detected by default):');
const sqlOption = (flags: string, description: string): Option =>
  new Option(flags, description)
    .argParser(once)
    .helpGroup('Reading from a query, in place of a file:');

export function addImport(program: Cli): void {
  program
    .add('import', 'turn each row of a file or a query into one snapshot event', [
      'import customers.csv --type customer.saved --key id --key-prefix customer/',
      'import customers.ndjson -t customer.saved -k id --contracts events.ts --dry-run',
      'import -t order.saved -k id --query "select * from orders" --url-env LEGACY_URL',
    ])
    .argument('[file]', 'a CSV or NDJSON file')
    .requiredOption('-t, --type <type>', 'the type of the events', once)
    .requiredOption(
      '-k, --key <column>',
      "the column that identifies a row. Its value goes into the event's key",
      once,
    )
    .option('--key-prefix <text>', "text to put before that value in the event's key", once)
    .option(
      '--contracts <module>',
      'a .ts, .js, .mjs or .cjs file with a contract of that type',
      once,
    )
    .option('-n, --dry-run', 'check every row, but import nothing')
    .option('--rows-per-second <n>', 'import at most this many rows a second', positive)
    .option(
      '--batch-size <n>',
      'the largest number of rows in one transaction (default: 1000)',
      positive,
    )
    .option('--rejects <file>', 'write every rejection to this file, as NDJSON', once)
    .addOption(fileOption('--format <format>', "the file's format").choices(['csv', 'ndjson']))
    .addOption(fileOption('--delimiter <char>', 'the character between values, such as ";" or tab'))
    .addOption(
      fileOption(
        '--encoding <name>',
        "the file's encoding, such as utf-8, utf-16le or windows-1252",
      ),
    )
    .addOption(
      fileOption('--header-line <n>', 'the number of the line that has the column names').argParser(
        positive,
      ),
    )
    .addOption(fileOption('--keep-totals', 'also import rows that look like totals or notes'))
    .addOption(
      sqlOption(
        '--query <sql>',
        'a SELECT statement. Its rows are read in pages, ordered by --key',
      ),
    )
    .addOption(
      sqlOption(
        '--url-env <name>',
        'the environment variable with the postgres:// or mysql:// URL to query',
      ),
    )
    .addOption(
      sqlOption('--url <url>', 'the URL to query, in place of --url-env').conflicts('urlEnv'),
    )
    .addOption(
      sqlOption(
        '--url-module <file>',
        'a module whose default export is { url, credentials }, in place of --url-env',
      ).conflicts(['url', 'urlEnv']),
    )
    .action(async (file: string | undefined, flags: ImportFlags) => {
      const { importCommand } = await import('./import-command.js');
      await importCommand(file, flags);
    });
}
