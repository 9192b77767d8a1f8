import type { EraseReport } from 'ferrybox/admin';
import { NOT_WELL } from '../exit-codes.js';
import type { Cli } from '../command.js';
import { type ChangeFlags, milliseconds } from '../flags.js';
import { confirmed } from './run.js';
import { count } from './terminal.js';

export function addErase(program: Cli): void {
  program
    .add(
      'erase <key...>',
      "remove the content of these keys' events, from the outbox and from logs and mirrors",
      ['erase customer/7 order/41 order/42 --dry-run', 'erase customer/7 --yes'],
    )
    .option(
      '--wait <duration>',
      'how long to wait for the erasure to reach the stores (default: 30s)',
      milliseconds,
    )
    .changes()
    .runs(
      async (
        { admin, options, output },
        flags: ChangeFlags & { wait?: number },
        keys: string[],
      ) => {
        const question = async (): Promise<string> =>
          `This erases ${count((await admin.erase({ keys, dryRun: true })).events, 'event')} permanently, including any that were not delivered yet.`;
        if (!(await confirmed(flags, question))) return;
        const request = { keys, waitMs: flags.wait, dryRun: flags.dryRun };
        const report = await admin.erase(request, options);
        output(report, describe(report));
        if (report.unknownKeys.length > 0 || isPending(report)) process.exitCode = NOT_WELL;
      },
    );
}

const isPending = ({ dryRun, stores }: EraseReport): boolean =>
  !dryRun && stores.some(({ pending }) => pending);

function describe(report: EraseReport): string[] {
  const { dryRun, events, unknownKeys, stores, beyondReach } = report;
  const stateOf = (pending: string | null): string =>
    dryRun ? 'would be erased' : pending ? `not erased yet. ${pending}` : 'erased';
  return [
    `${dryRun ? 'Would erase' : 'Erased'} ${count(events, 'event')} in the outbox.`,
    ...unknownKeys.map(
      (key) => `Ferrybox found no event or stored row with the key "${key}". Check its spelling.`,
    ),
    ...stores.map(({ destination, pending }) => `  ${destination}: ${stateOf(pending)}`),
    ...beyondReach.map(
      (name) =>
        `  ${name}: Ferrybox cannot erase data there. Delete what this destination received yourself.`,
    ),
    ...(isPending(report)
      ? [
          'The erasure is not complete. Fix the causes above, and run this command again until it exits with 0.',
        ]
      : []),
  ];
}
