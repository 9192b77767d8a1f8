import type { RestoredReport, RestoredRequest } from 'ferrybox/admin';
import type { Cli } from '../command.js';
import type { ChangeFlags } from '../flags.js';
import { confirmed } from './run.js';

export function addRestored(program: Cli): void {
  program
    .add(
      'restored',
      'after a failover, restore or copy of the database: confirm that it is the real outbox, and acknowledge lost events',
      ['restored', 'restored --separate'],
    )
    .option(
      '--separate',
      'declare this database a separate copy, such as staging, while the original keeps running',
    )
    .option(
      '--lift',
      'raise new seqs and key versions above 10^13, for receivers that compare versions but not epochs',
    )
    .asks()
    .runs(async ({ admin, output }, flags: ChangeFlags & RestoredRequest) => {
      const request = { separate: flags.separate, lift: flags.lift };
      if (!(await confirmed(flags, () => questionFor(request)))) return;
      const report = await admin.restored(request);
      output(report, describe(request, report));
    });
}

function questionFor({ separate, lift }: RestoredRequest): string {
  const effect = separate
    ? 'This gives the outbox a new identity, and skips every side effect that is owed. Never run it on the original.'
    : 'This says that the database is the real outbox, so it delivers what it owes, side effects included. For a staging copy, use --separate.';
  return lift
    ? `${effect} It also lifts seqs and versions past 10^13 for good, which no 32-bit column can hold.`
    : effect;
}

function describe({ separate, lift }: RestoredRequest, report: RestoredReport): string[] {
  return [
    report.acknowledged.length > 0 && `Acknowledged for ${report.acknowledged.join(', ')}.`,
    lift === true && `New seqs and versions are above ${report.lift}.`,
    separate
      ? 'This outbox is a separate system, and does not send the side effects that it inherited. Give it stores and receivers of its own.'
      : 'To remove what the source has lost, run "ferrybox verify --repair" on each mirror, and "ferrybox rebuild" on each projection in another database.',
  ].filter((line) => line !== false);
}
