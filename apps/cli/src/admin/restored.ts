import type { Command } from 'commander';
import { addCommand, type ChangeFlags, confirmed, withAdmin, yesOption } from './command.js';

const QUESTION =
  'This lifts seqs and versions past 10^13 for good, which no 32-bit column can hold.';

export function addRestored(program: Command): void {
  addCommand(
    program,
    'restored',
    'after restoring the source from a backup: lift seqs and versions past those that were lost',
    ['restored'],
  )
    .addOption(yesOption())
    .action((flags: ChangeFlags) =>
      withAdmin(flags, async ({ admin, output }) => {
        if (!(await confirmed(flags, () => QUESTION))) return;
        const report = await admin.restored();
        output(report, [
          `New seqs and versions are above ${report.lift}, so mirrors take them. Writers can start.`,
          'Run "ferrybox verify" on each store to list what it has of the events that were lost.',
        ]);
      }),
    );
}
