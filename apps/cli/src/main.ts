#!/usr/bin/env node
import { CommanderError } from 'commander';
import { FerryboxError } from 'ferrybox';
import { Unreachable } from '#clients/postgres';
import { describeError } from '#core';
import { packageVersion } from '#store/schema';
import { addAudit } from './admin/audit.js';
import { addChain } from './admin/chain.js';
import { Cli } from './command.js';
import { wholeNumber } from './flags.js';
import { addDestinations, addPauses } from './admin/destinations.js';
import { addDoctor } from './admin/doctor.js';
import { addEndpoints } from './admin/endpoints.js';
import { addErase } from './admin/erase.js';
import { addEvents } from './admin/events.js';
import { addFlagCommands } from './admin/flags.js';
import { addPrune } from './admin/prune.js';
import { addRestored } from './admin/restored.js';
import { addSent } from './admin/sent.js';
import { addStatus } from './admin/status.js';
import { visible } from './admin/terminal.js';
import { addTransfer } from './admin/transfer.js';
import { addVerify } from './admin/verify.js';
import { addContracts } from './contracts/commands.js';
import { BAD_INPUT, FAILED } from './exit-codes.js';
import { initCommand } from './init-command.js';
import { migrateCommand } from './migrate-command.js';
import { addCapture } from './migration/capture.js';
import { addImport } from './migration/import.js';
import { rebuildCommand } from './rebuild-command.js';
import { relayCommand } from './relay-command.js';

const program = new Cli('ferrybox')
  .description('A transactional outbox and relay for PostgreSQL.')
  .version(packageVersion())
  .showHelpAfterError()
  .configureOutput({
    outputError: (text, write) => write(text.split('\n').map(visible).join('\n')),
  })
  .addHelpText(
    'after',
    `
Exit codes:
  0  success
  1  the command found a problem: something differs, is stuck or was left undone
  2  the input or the configuration is wrong
  3  the command could not finish, for example because a database is down

Run "ferrybox <command> --help" for the options and examples of a command.`,
  )
  .exitOverride();

program
  .commandsGroup('Run:')
  .command('init')
  .description('create a ferrybox.config.json to start from')
  .examples('init')
  .action(initCommand);

program
  .command('migrate')
  .description("create or upgrade the outbox's schema, and register new or changed destinations")
  .configured()
  .option('--print', 'print the SQL of the migrations, and run nothing')
  .option(
    '--after <version>',
    'with --print: print only the migrations after this version',
    wholeNumber,
  )
  .examples('migrate', 'migrate --outbox acme', 'migrate --print --after 9')
  .action(migrateCommand);

program
  .command('relay')
  .description(
    'deliver events until it gets SIGTERM or SIGINT. SIGHUP reloads the option "outboxes"',
  )
  .configured()
  .examples('relay --config outbox.config.ts')
  .action(relayCommand);

program
  .command('rebuild')
  .description('empty a projection and replay its events. A relay must be running')
  .argument('<destination>', 'the name of the projection')
  .configured()
  .option('--no-wait', 'request the rebuild, and exit without waiting for it')
  .examples('rebuild search')
  .action(rebuildCommand);

program.commandsGroup('Inspect:');
addStatus(program);
addEvents(program);
addChain(program);
addSent(program);
addEndpoints(program);
addAudit(program);
addDoctor(program);

program.commandsGroup('Repair:');
addVerify(program);
addFlagCommands(program);
addPauses(program);
addRestored(program);

program.commandsGroup('Maintain:');
addDestinations(program);
addPrune(program);
addTransfer(program);
addErase(program);

program.commandsGroup('Leave a monolith:');
addImport(program);
addCapture(program);

program.commandsGroup('Develop:');
addContracts(program);

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : BAD_INPUT;
  if (error instanceof FerryboxError) {
    console.error(visible(error.message));
    return error.code.startsWith('invalid_') ? BAD_INPUT : FAILED;
  }
  const remedy =
    error instanceof Unreachable
      ? '. Check "database" or DATABASE_URL, and that the server is up.'
      : '';
  console.error(visible(describeError(error)) + remedy);
  return FAILED;
}

const code = await program.parseAsync().then(() => process.exitCode, report);
// Exits outright, because a handler that ignored its deadline would keep the process alive.
process.stdout.write('', () => process.exit(code));
