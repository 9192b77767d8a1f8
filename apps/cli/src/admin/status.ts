import type {
  Admin,
  CaptureStatus,
  DestinationStatus,
  EventPage,
  FailureGroup,
  Filter,
} from 'ferrybox/admin';
import { NOT_WELL } from '../exit-codes.js';
import type { Cli } from '../command.js';
import { type CommonFlags, filterOf } from '../flags.js';
import { showKey } from './deliveries.js';
import { type Cell, number, span, table } from './terminal.js';

export function addStatus(program: Cli): void {
  program
    .add('status', 'say what each destination is owed, and why it is stuck', [
      'status',
      'status --check --json',
    ])
    .option(
      '--check',
      'exit with 1 if one is stuck, diverged or unserved, or a capture misses events',
    )
    .runs(async ({ admin, output }, flags: CommonFlags & { check?: boolean }) => {
      const destinations = await admin.status();
      const captures = await admin.captures();
      output({ destinations, captures }, [
        ...describeStatus(destinations),
        ...captures.flatMap(describeCapture),
      ]);
      const unwell =
        destinations.some(
          ({ state, divergence }) => state === 'stuck' || state === 'unserved' || divergence,
        ) || captures.some(({ problem }) => problem);
      if (flags.check && unwell) process.exitCode = NOT_WELL;
    });

  program
    .add('failures', 'group the failed and retrying deliveries by cause', [
      'failures -d billing',
      'failures -d billing --keys',
    ])
    .option('--keys', "list each group's keys")
    .filters()
    .runs(async ({ admin, output }, flags: CommonFlags & Filter & { keys?: boolean }) => {
      const filter = filterOf(flags);
      const failures: Group[] = await admin.failures(filter);
      for (const group of flags.keys ? failures : []) {
        const { destination, cause } = group;
        group.keys = await keysOf(admin, { ...filter, destination, cause });
      }
      output(
        { failures },
        failures.length > 0
          ? failures.flatMap(describeGroup)
          : ['Nothing has failed or is being retried.'],
      );
    });
}

type Group = FailureGroup & { keys?: string[] };

/** Oldest first. */
async function keysOf(admin: Admin, filter: Filter): Promise<string[]> {
  const keys: string[] = [];
  for (let before: string | null | undefined; before !== null;) {
    const page: EventPage = await admin.events(filter, { limit: 200, before, payloadChars: 0 });
    keys.push(...page.events.flatMap(({ key }) => key ?? []));
    before = page.next;
  }
  return [...new Set(keys.reverse())];
}

export const NO_DESTINATIONS =
  'No destination is registered. Add one to the configuration, and run "ferrybox migrate".';

const amount = (status: DestinationStatus, name: 'owed' | 'held'): Cell =>
  status.estimated.includes(name) ? { about: status[name] } : status[name];

function describeStatus(destinations: readonly DestinationStatus[]): string[] {
  if (destinations.length === 0) return [NO_DESTINATIONS];
  const rows = destinations.map((one) => [
    one.destination,
    one.state,
    amount(one, 'owed'),
    one.failed,
    amount(one, 'held'),
    one.owed > 0 ? span(one.lagSeconds) : '-',
    one.rate,
    one.relays,
  ]);
  const reasons = destinations.flatMap(({ destination, reason, divergence }) =>
    [...new Set([reason, divergence])].flatMap((text) => (text ? `${destination}: ${text}` : [])),
  );
  return [
    ...table(
      ['DESTINATION', 'STATE', 'OWED', 'FAILED', 'HELD', 'LAG', 'PER SECOND', 'RELAYS'],
      rows,
    ),
    ...(reasons.length > 0 ? ['', ...reasons] : []),
  ];
}

function describeCapture({ table: name, catchingUp, problem }: CaptureStatus): string[] {
  if (problem !== null) return [problem];
  return catchingUp ? [`The capture of ${name} is catching up.`] : [];
}

function describeGroup({
  destination,
  cause,
  failed,
  retrying,
  example,
  keys = [],
}: Group): string[] {
  return [
    `${destination}: ${number(failed)} failed, ${number(retrying)} being retried`,
    `  cause: ${cause}`,
    `  first: seq ${example.seq}, ${example.type}${example.key === null ? '' : ` of ${example.key}`}: ${example.error}`,
    ...keys.map((key) => `    ${showKey(key)}`),
  ];
}
