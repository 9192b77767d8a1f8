import type { Filter } from 'ferrybox/admin';
import type { Cli } from '../command.js';
import { type ChangeFlags, filterOf } from '../flags.js';
import { agreedTo } from './run.js';
import { count } from './terminal.js';

interface PruneFlags extends ChangeFlags, Filter {
  readonly olderThan: string;
  readonly compact?: boolean;
}

export function addPrune(program: Cli): void {
  program
    .add('prune', 'delete old events that no destination is still waiting for', [
      'prune --older-than 90d --dry-run',
      `prune --older-than 7d --compact --type 'customer.*' --yes`,
    ])
    .requiredOption(
      '--older-than <age>',
      'delete only events older than this, such as 90d (units: s, m, h, d, w)',
    )
    .option('--compact', 'keep the newest event of each key and type')
    .changes()
    .filters()
    .runs(async ({ admin, options, output }, flags: PruneFlags) => {
      const request = {
        olderThan: flags.olderThan,
        compact: flags.compact,
        filter: filterOf(flags),
      };
      const agreed = await agreedTo(
        flags,
        (preview) => admin.prune({ ...request, ...preview }, options),
        ({ pruned }) =>
          `This deletes ${count(pruned, 'event')} permanently. They can no longer be re-driven or replayed.`,
      );
      if (!agreed) return;
      const { selection, kept = 0 } = agreed;
      const done = await admin.prune({ ...request, selection, dryRun: flags.dryRun }, options);
      const report = { ...done, kept: kept + done.kept };
      const why = `${flags.compact ? 'the newest of their key and type, ' : ''}still owed to a destination, in use, or behind an event that has to stay`;
      output(report, [
        `${report.dryRun ? 'Would delete' : 'Deleted'} ${count(report.pruned, 'event')}.`,
        ...(report.kept > 0
          ? [`Left ${count(report.kept, 'old event')}. Pruning keeps events that are ${why}.`]
          : []),
      ]);
    });
}
