import type { VerifyReport } from 'ferrybox/admin';
import { NOT_WELL } from '../exit-codes.js';
import type { Cli } from '../command.js';
import type { CommonFlags } from '../flags.js';
import { count, number, span, table } from './terminal.js';

interface VerifyFlags extends CommonFlags {
  readonly repair?: boolean;
}

export function addVerify(program: Cli): void {
  program
    .add('verify', "compare a destination's store (a log or a mirror) with the outbox", [
      'verify customers',
      'verify customers --repair',
    ])
    .argument('<destination>', 'the destination whose store to compare')
    .option(
      '--repair',
      "send missing and altered rows again, and delete a mirror's rows whose events a failover lost",
    )
    .addHelpText(
      'after',
      '\nThe exit code is 0 if the store matches, and 1 if it differs.\nWith --repair it is still 1, because the relays repair the store afterwards.',
    )
    .runs(async ({ admin, options, output }, flags: VerifyFlags, destination: string) => {
      const report = await admin.verify({ destination, repair: flags.repair }, options);
      output(report, [
        ...findings(report),
        summary(report),
        ...report.notes,
        ...next(report, flags),
      ]);
      if (!report.matches) process.exitCode = NOT_WELL;
    });
}

function findings(report: VerifyReport): string[] {
  if (report.matches) return [];
  const more = report.missing + report.altered + report.unexpected - report.findings.length;
  const rows = report.findings.map(({ kind, seq, id, key, detail }) => [
    kind,
    key ?? '',
    seq === null ? (id ?? '') : `seq ${seq}`,
    detail,
  ]);
  return [
    ...table(['ROW', 'KEY', 'EVENT', 'DETAIL'], rows),
    ...(more > 0 ? [`and ${number(more)} more`] : []),
    '',
  ];
}

function summary(report: VerifyReport): string {
  const {
    destination,
    matches,
    checked,
    missing,
    altered,
    unexpected,
    unverified,
    durationSeconds,
  } = report;
  const result = matches
    ? 'matches the outbox'
    : `differs from the outbox: ${number(missing)} missing, ${number(altered)} altered, ${number(unexpected)} unexpected`;
  return `"${destination}" ${result}. Checked ${count(checked, 'row')} in ${span(durationSeconds)}${unverified > 0 ? `, and could not verify ${number(unverified)}` : ''}.`;
}

function next(report: VerifyReport, flags: VerifyFlags): string[] {
  const { destination, repairable, redriven, removed } = report;
  if (repairable === 0) return [];
  return [
    flags.repair
      ? `Re-drove ${count(redriven, 'event')}${removed > 0 ? `, and removed ${count(removed, 'row')}` : ''}. Verify again once the relays have delivered what is owed.`
      : `To repair ${count(repairable, 'row')}, run "ferrybox verify ${destination} --repair".`,
  ];
}
