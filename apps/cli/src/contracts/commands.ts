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
    .description('keep stored events readable as their contracts change, and document them')
    .examples('contracts snapshot --contracts src/events.ts', 'contracts check');

  const add = (name: string, description: string, examples: readonly string[]): Cli =>
    contracts
      .add(name, description, examples)
      .option(
        '--contracts <modules...>',
        "the .ts, .js, .mjs or .cjs files that export them (default: the snapshot's)",
      )
      .option('--snapshot <file>', 'where the snapshot is kept', DEFAULT_SNAPSHOT);

  add('snapshot', "write today's contracts as JSON Schema, to be committed", [
    'contracts snapshot --contracts src/orders/events.ts src/customers/events.ts',
  ])
    .option('--force', 'accept a breaking change')
    .action(run('snapshot'));

  add('check', 'exit 1 on a breaking change that has no new version and upgrade', [
    'contracts check --strict',
    'contracts check --stored',
  ])
    .option('--stored', 'also read every event in the database with its contract')
    .option('--strict', 'also exit 1 if the snapshot is out of date')
    .action(run('check'));

  add('docs', 'write an AsyncAPI 3 catalogue of the events', [
    'contracts docs --title Shop --output asyncapi.json',
  ])
    .option('-o, --output <file>', 'write it there, and not to standard output', once)
    .option('--title <text>', 'of the catalogue', 'Events')
    .option('--api-version <text>', 'of the catalogue', '1.0.0')
    .action(run('docs'));
}
