import type { Command } from 'commander';
import type { SendReport, SendRequest } from 'ferrybox/admin';
import { NOT_WELL } from '../exit-codes.js';
import {
  addCommand,
  addFilters,
  type ChangeFlags,
  confirmed,
  dryRunOption,
  filterOf,
  once,
  withAdmin,
  yesOption,
} from './command.js';
import { count } from './terminal.js';

type Flags = ChangeFlags & SendRequest['filter'] & { readonly all?: boolean };

export function addSendCommand(program: Command): void {
  const command = addCommand(program, 'send', 'send a destination events that it never had', [
    'send --destination mail --type order.placed --since 2h --dry-run',
    'send --destination mail --key order/42',
  ])
    .requiredOption('-d, --destination <name>', 'where they go', once)
    .option('--all', 'every event, if no filter is given')
    .addOption(dryRunOption())
    .addOption(yesOption());

  addFilters(command, ['destination', 'state', 'cause', 'deliveredSince', 'deliveredUntil']).action(
    (flags: Flags) =>
      withAdmin(flags, async ({ admin, options, output }) => {
        const { destination, all, dryRun } = flags;
        const request = { filter: { ...filterOf(flags), destination }, all };
        const question = async (): Promise<string> =>
          `This sends "${destination}" ${count((await admin.send({ ...request, dryRun: true })).added, 'event')} that it never had.`;
        if (!(await confirmed(flags, question))) return;
        const report = await admin.send({ ...request, dryRun }, options);
        output(report, describe(report, destination));
        if (report.added + report.had === 0) process.exitCode = NOT_WELL;
      }),
  );
}

function describe({ dryRun, added, had, notTaken }: SendReport, destination: string): string[] {
  if (added + had + notTaken === 0) return ['No event matches.'];
  const lines = [
    `${dryRun ? 'Would queue' : 'Queued'} ${count(added, 'event')} for "${destination}".`,
  ];
  if (had > 0) {
    lines.push(
      `Left out ${count(had, 'event')} that it has had or is owed. "ferrybox redrive" sends those again.`,
    );
  }
  if (notTaken > 0) {
    lines.push(
      `Left out ${count(notTaken, 'event')} that it does not take: not among its types, imported or erased.`,
    );
  }
  return lines;
}
