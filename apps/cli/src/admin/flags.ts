import type { Filter, FlagReport } from 'ferrybox/admin';
import { NOT_WELL } from '../exit-codes.js';
import type { Cli } from '../command.js';
import { type ChangeFlags, filterOf } from '../flags.js';
import { agreedTo } from './run.js';
import { describeBlockers } from './deliveries.js';
import { addSendCommand } from './send.js';
import { count } from './terminal.js';

interface Flags extends ChangeFlags, Filter {
  readonly all?: boolean;
  readonly force?: boolean;
}

export function addFlagCommands(program: Cli): void {
  const add = (name: string, description: string, examples: readonly string[]): Cli =>
    program
      .add(name, description, examples)
      .option('--all', 'act on every delivery. Required if you give no filter')
      .changes()
      .filters();

  add('redrive', 'send events again: retry failed deliveries, or replay delivered ones', [
    'redrive --destination billing --key order/42',
    'redrive --state failed',
    'redrive --destination audit --delivered-since 2026-01-31T02:00:00Z --dry-run',
  ])
    .option(
      '--force',
      'if --destination is a side effect, also send the events that it has confirmed or that were skipped',
    )
    .runs(async ({ admin, options, output }, flags: Flags) => {
      const request = { filter: filterOf(flags), all: flags.all, force: flags.force };
      const destination = flags.destination ?? '';
      const agreed = flags.force
        ? await agreedTo(
            flags,
            (preview) => admin.redrive({ ...request, ...preview }, options),
            (plan) =>
              [
                `This sends ${count(plan.changed, 'event')} to "${destination}", even those that it has already received.`,
                ...missed(plan, destination),
                ...describeBlockers(plan.blockers),
              ].join(' '),
          )
        : {};
      if (!agreed) return;
      const { selection, spared } = agreed;
      const done = await admin.redrive({ ...request, selection, dryRun: flags.dryRun }, options);
      const report = { ...done, spared: spared ?? done.spared };
      const verb = report.dryRun ? 'Would reset' : 'Reset';
      const remarks = [
        ...(flags.force ? missed(report, destination) : []),
        ...whySpared(report, flags),
      ];
      output(report, describe(report, verb, remarks));
      if (flags.force && report.changed + report.spared === 0) process.exitCode = NOT_WELL;
    });

  addSendCommand(program);

  add('skip', 'give up on unsent deliveries, so that later events of the same keys can go', [
    'skip --destination billing --seq 1234',
    'skip --destination mail --state failed --yes',
  ]).runs(async ({ admin, options, output }, flags: Flags) => {
    const request = { filter: filterOf(flags), all: flags.all };
    const agreed = await agreedTo(
      flags,
      (preview) => admin.skip({ ...request, ...preview }, options),
      ({ changed, blockers }) =>
        [
          `This skips ${count(changed, 'delivery')}, which will not be sent.`,
          ...describeBlockers(blockers),
        ].join(' '),
    );
    if (!agreed) return;
    const { selection } = agreed;
    const report = await admin.skip({ ...request, selection, dryRun: flags.dryRun }, options);
    output(report, describe(report, report.dryRun ? 'Would skip' : 'Skipped'));
  });
}

/** A reset cannot send an event of which the destination has no delivery. */
function missed({ changed, spared, neverSent }: FlagReport, destination: string): string[] {
  const remedy = `run "ferrybox send --destination ${destination}" with the same filters`;
  if (neverSent)
    return [
      `"${destination}" never had ${count(neverSent, 'matching event')}. To send what it never had, ${remedy}.`,
    ];
  return changed + spared === 0
    ? [`No delivery matches. For events that "${destination}" never had, ${remedy}.`]
    : [];
}

function whySpared({ dryRun, spared }: FlagReport, { force, destination }: Flags): string[] {
  if (spared === 0) return [];
  const head = `${dryRun ? 'Would spare' : 'Spared'} ${count(spared, 'delivery')}. A re-drive leaves out erased or cancelled events`;
  if (force) return [`${head}, even with --force.`];
  return [
    `${head}, and side effects that were already sent or skipped.`,
    `To send a side effect again, add ${destination ? '' : '--destination <name> and '}--force.`,
  ];
}

function describe(
  { dryRun, changed, blockers, sql }: FlagReport,
  verb: string,
  remarks: readonly string[] = [],
): string[] {
  const lines = [
    `${verb} ${count(changed, 'delivery')}.`,
    ...remarks,
    ...describeBlockers(blockers),
  ];
  return dryRun ? [...lines, '', ...sql.split('\n')] : lines;
}
