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
    ? 'This gives the outbox a new identity, and skips every pending side effect. Never run it on the original database.'
    : 'This declares that the database is the real outbox. It will send all its pending deliveries, including side effects. For a staging copy, use --separate instead.';
  return lift
    ? `${effect} It also raises new seqs and versions above 10^13 permanently. A 32-bit column cannot hold such numbers.`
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
