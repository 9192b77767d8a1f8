import type { DoctorReport, DoctorRequest } from 'ferrybox/admin';
import { CHECK_NAMES } from '#store/doctor';
import type { Cli } from '../command.js';
import { NOT_WELL } from '../exit-codes.js';
import type { CommonFlags } from '../flags.js';
import { count } from './terminal.js';

export function addDoctor(program: Cli): void {
  program
    .add('doctor', 'look for problems in the schema, its grants and its server', [
      'doctor',
      'doctor --old-after 1h --skip relays settings --json',
    ])
    .option('--skip <checks...>', `leave out some of: ${CHECK_NAMES.join(', ')}`)
    .option(
      '--old-after <age>',
      'how long a transaction may be open, or vacuum be late (default: 10m)',
    )
    .runs(async ({ admin, output }, flags: CommonFlags & DoctorRequest) => {
      const report = await admin.doctor({ skip: flags.skip, oldAfter: flags.oldAfter });
      output(report, describe(report));
      if (report.findings.length > 0) process.exitCode = NOT_WELL;
    });
}

function describe({ findings, unchecked, passed }: DoctorReport): string[] {
  const problems = findings.flatMap(({ check, cause, remedy, sql = [] }) => [
    `${check}: ${cause}`,
    `  ${remedy}`,
    // Only its first line is indented, as spaces would change a function's body.
    ...sql.flatMap((statement) => `    ${statement};`.split('\n')),
    '',
  ]);
  const reasons = [...new Set(unchecked.map(({ reason }) => reason))].map((reason) => {
    const checks = unchecked.filter((one) => one.reason === reason).map(({ check }) => check);
    return `Not checked (${checks.join(', ')}): ${reason}`;
  });
  return [
    ...problems,
    ...reasons,
    ...(passed.length > 0 ? [`Passed: ${passed.join(', ')}.`] : []),
    findings.length > 0 ? `Found ${count(findings.length, 'problem')}.` : 'Found no problem.',
  ];
}
