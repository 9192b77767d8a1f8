import { Command, Option } from 'commander';
import type { Filter } from 'ferrybox/admin';
import { type Run, withAdmin } from './admin/run.js';
import { type ChangeFlags, FILTERS, once } from './flags.js';

/** A command, with what Ferrybox's have in common. */
export class Cli extends Command {
  override createCommand(name?: string): Cli {
    return new Cli(name);
  }

  examples(...examples: readonly string[]): this {
    const lines = examples.map((example) => `  ferrybox ${example}`);
    return this.addHelpText('after', `\nExamples:\n${lines.join('\n')}`);
  }

  configured(): this {
    return this.option(
      '-c, --config <file>',
      'the configuration file: .ts, .js, .mjs, .cjs or .json (default: ferrybox.config.*, here or in src/)',
    ).option('--outbox <name>', 'the outbox to use, if the configuration has several', once);
  }

  /** Adds a command with `--config`, `--outbox` and `--json`. `list` is its parent's default. */
  add(usage: string, description: string, examples: readonly string[]): Cli {
    return this.command(usage, { isDefault: usage === 'list' })
      .description(description)
      .configured()
      .option('--json', 'print the result as JSON')
      .examples(...examples);
  }

  asks(): this {
    return this.option('-y, --yes', 'do not ask for confirmation');
  }

  changes(): this {
    return this.option('-n, --dry-run', 'show what would change, and change nothing').asks();
  }

  filters(...except: readonly (keyof Filter)[]): this {
    for (const [name, [flags, description]] of Object.entries(FILTERS)) {
      if (except.includes(name as keyof Filter)) continue;
      this.addOption(
        new Option(flags, description).argParser(once).helpGroup('Filters (all must match):'),
      );
    }
    return this;
  }

  /** The action, for a command that works through `Admin`. */
  runs(work: (run: Run, flags: never, ...args: never[]) => Promise<void>): this {
    return this.action(() => {
      const flags = this.opts<ChangeFlags>();
      return withAdmin(flags, (run) =>
        work(run, flags as never, ...(this.processedArgs as never[])),
      );
    });
  }
}
