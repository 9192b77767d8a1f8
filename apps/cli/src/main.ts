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
  0  done
  1  it ran, and the answer is no: something differs, is stuck or was left undone
  2  wrong input or configuration
  3  it could not finish, as when a database is down

"ferrybox <command> --help" has its options and examples.`,
  )
  .exitOverride();

program
  .commandsGroup('Run:')
  .command('init')
  .description('write a starting ferrybox.config.json')
  .examples('init')
  .action(initCommand);

program
  .command('migrate')
  .description('create or upgrade the schema, register the destinations and apply changes to them')
  .configured()
  .option('--print', 'print the SQL of the migrations, and run nothing')
  .option('--after <version>', 'with --print: only the migrations after this one', wholeNumber)
  .examples('migrate', 'migrate --outbox acme', 'migrate --print --after 9')
  .action(migrateCommand);

program
  .command('relay')
  .description('deliver events until SIGTERM or SIGINT. SIGHUP has it read "outboxes" again')
  .configured()
  .examples('relay --config outbox.config.ts')
  .action(relayCommand);

program
  .command('rebuild')
  .description('have the running relays empty a projection and replay its history')
  .argument('<destination>', 'the name of the projection')
  .configured()
  .option('--no-wait', 'only ask for it, without following its progress')
  .examples('rebuild search')
  .action(rebuildCommand);

program.commandsGroup('Look:');
addStatus(program);
addEvents(program);
addChain(program);
addSent(program);
addEndpoints(program);
addAudit(program);
addDoctor(program);

program.commandsGroup('Mend:');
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
