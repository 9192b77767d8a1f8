#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command, CommanderError, InvalidArgumentError } from 'commander';
import { FerryboxError } from 'ferrybox';
import { Unreachable } from '#core/database/database.js';
import { describeError, printable } from '#core/describe-error.js';
import { migrateCommand } from './migrate-command.js';
import { rebuildCommand } from './rebuild-command.js';
import { relayCommand } from './relay-command.js';

const FAILED = 1;
const BAD_INPUT = 2;

const { version } = createRequire(import.meta.url)('ferrybox/package.json') as { version: string };
const CONFIG = [
  '-c, --config <file>',
  'a .ts, .js, .mjs or .json file (default: ferrybox.config.*)',
] as const;

const program = new Command('ferrybox')
  .description('A transactional outbox and relay for PostgreSQL.')
  .version(version)
  .showHelpAfterError()
  .exitOverride();

program
  .command('migrate')
  .description('create or upgrade the schema, register the destinations and apply changes to them')
  .option(...CONFIG)
  .option('--print', 'print the SQL of the migrations, and run nothing')
  .option('--after <version>', 'with --print: only the migrations after this one', wholeNumber)
  .action(migrateCommand);

program
  .command('relay')
  .description('deliver events until SIGTERM or SIGINT')
  .option(...CONFIG)
  .action(relayCommand);

program
  .command('rebuild')
  .description('have the running relays empty a projection and replay its history')
  .argument('<destination>', 'the name of the projection')
  .option(...CONFIG)
  .option('--no-wait', 'only ask for it, without following its progress')
  .action(rebuildCommand);

function wholeNumber(text: string): number {
  if (!/^\d{1,6}$/.test(text)) throw new InvalidArgumentError('Give a whole number, such as 9.');
  return Number(text);
}

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : BAD_INPUT;
  if (error instanceof FerryboxError) {
    console.error(printable(error.message));
    return error.code === 'invalid_config' ? BAD_INPUT : FAILED;
  }
  const remedy =
    error instanceof Unreachable
      ? '. Check "database" or DATABASE_URL, and that the server is up.'
      : '';
  console.error(describeError(error) + remedy);
  return FAILED;
}

const code = await program.parseAsync().then(() => 0, report);
// Exits outright, because a handler that ignored its deadline would keep the process alive.
process.stdout.write('', () => process.exit(code));
