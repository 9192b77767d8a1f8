import type { DoctorReport, DoctorRequest } from 'ferrybox/admin';
import { CHECK_NAMES } from '#store/doctor';
import type { Cli } from '../command.js';
import { NOT_WELL } from '../exit-codes.js';
import type { CommonFlags } from '../flags.js';
import { type Answer, askEach, coversAll, NO_OUTBOXES } from './each-outbox.js';
import { count } from './terminal.js';

export function addDoctor(program: Cli): void {
  program
    .add('doctor', "check the outbox's schema, its grants and the database server for problems", [
      'doctor',
      'doctor --old-after 1h --skip relays settings --json',
    ])
    .option('--skip <checks...>', `the checks to leave out: ${CHECK_NAMES.join(', ')}`)
    .option(
      '--old-after <age>',
      'report a transaction that is open, or a vacuum that is late, for longer than this (default: 10m)',
    )
    .runs(async (run, { skip, oldAfter }: CommonFlags & DoctorRequest) => {
      if (coversAll(run.config)) {
        const outboxes = await askEach(run, (admin) => admin.doctor({ skip, oldAfter }));
        run.output(
          { outboxes },
          outboxes.length > 0 ? outboxes.flatMap(describeOutbox) : [NO_OUTBOXES],
        );
        if (outboxes.some((one) => one.error === null && one.findings.length > 0))
          process.exitCode ??= NOT_WELL;
        return;
      }
      const report = await run.admin.doctor({ skip, oldAfter });
      run.output(report, describe(report));
      if (report.findings.length > 0) process.exitCode = NOT_WELL;
    });
}

function describeOutbox(answer: Answer<DoctorReport>): string[] {
  const { outbox } = answer;
  if (answer.error !== null) return [`${outbox}: UNAVAILABLE. ${answer.error}`];
  const lines = describe({ ...answer, passed: [] });
  return lines.length > 1 ? [`${outbox}:`, ...lines, ''] : [`${outbox}: ${lines.join('')}`];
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
