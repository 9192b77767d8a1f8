import type { SendReport, SendRequest } from 'ferrybox/admin';
import { NOT_WELL } from '../exit-codes.js';
import type { Cli } from '../command.js';
import { type ChangeFlags, filterOf, once } from '../flags.js';
import { agreedTo } from './run.js';
import { describeBlockers } from './deliveries.js';
import { count } from './terminal.js';

type Flags = ChangeFlags & SendRequest['filter'] & { readonly all?: boolean };

export function addSendCommand(program: Cli): void {
  program
    .add('send', 'send a destination earlier events that it never had', [
      'send --destination mail --type order.placed --since 2h --dry-run',
      'send --destination mail --key order/42',
    ])
    .requiredOption('-d, --destination <name>', 'the destination to send the events to', once)
    .option('--all', 'send every event. Required if you give no filter')
    .changes()
    .filters('destination', 'state', 'cause', 'deliveredSince', 'deliveredUntil', 'audit')
    .runs(async ({ admin, options, output }, flags: Flags) => {
      const { destination, all, dryRun } = flags;
      const request = { filter: { ...filterOf(flags), destination }, all };
      const agreed = await agreedTo(
        flags,
        (preview) => admin.send({ ...request, ...preview }, options),
        ({ added }) => `This sends "${destination}" ${count(added, 'event')} that it never had.`,
      );
      if (!agreed) return;
      const { selection, had = 0, notTaken = 0 } = agreed;
      const done = await admin.send({ ...request, selection, dryRun }, options);
      const report = { ...done, had: had + done.had, notTaken: notTaken + done.notTaken };
      output(report, describe(report, destination));
      if (report.added + report.had === 0) process.exitCode = NOT_WELL;
    });
}

function describe(
  { dryRun, added, had, notTaken, blockers }: SendReport,
  destination: string,
): string[] {
  if (added + had + notTaken === 0) return ['No event matches.'];
  const lines = [
    `${dryRun ? 'Would queue' : 'Queued'} ${count(added, 'event')} for "${destination}".`,
  ];
  if (had > 0) {
    lines.push(
      `Left out ${count(had, 'event')} that the destination has already received or is waiting for. "ferrybox redrive" sends those again.`,
    );
  }
  if (notTaken > 0) {
    lines.push(
      `Left out ${count(notTaken, 'event')} that the destination does not take. They have a type that it does not list, or were imported or erased.`,
    );
  }
  return [...lines, ...describeBlockers(blockers)];
}
