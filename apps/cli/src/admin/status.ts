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
import { type Answer, askEach, coversAll, NO_OUTBOXES } from './each-outbox.js';
import { type Cell, number, span, table } from './terminal.js';

export function addStatus(program: Cli): void {
  program
    .add('status', "show each destination's backlog (what it is owed), and why it is stuck", [
      'status',
      'status --check --json',
    ])
    .option(
      '--check',
      'exit with 1 if a destination is stuck, has diverged or has no relay, or if a capture misses events',
    )
    .runs(async (run, flags: CommonFlags & { check?: boolean }) => {
      let unwell: boolean;
      if (coversAll(run.config)) {
        const outboxes = await askEach(run, readStatus);
        run.output({ outboxes }, describeOutboxes(outboxes));
        unwell = outboxes.some((one) => one.error === null && isUnwell(one));
      } else {
        const status = await readStatus(run.admin);
        const { outbox } = run.config;
        const lines =
          outbox === undefined
            ? [...describeStatus(status.destinations), ...status.captures.flatMap(describeCapture)]
            : describeOutboxes([{ outbox, ...status, error: null }]);
        run.output({ outbox, ...status }, lines);
        unwell = isUnwell(status);
      }
      if (flags.check && unwell) process.exitCode ??= NOT_WELL;
    });

  program
    .add('failures', 'show failed (dead-letter) and retrying deliveries, grouped by cause', [
      'failures -d billing',
      'failures -d billing --keys',
    ])
    .option('--keys', 'also list the event keys in each group')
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

interface Status {
  readonly destinations: readonly DestinationStatus[];
  readonly captures: readonly CaptureStatus[];
}

async function readStatus(admin: Admin): Promise<Status> {
  return { destinations: await admin.status(), captures: await admin.captures() };
}

const isUnwell = ({ destinations, captures }: Status): boolean =>
  destinations.some(
    ({ state, divergence }) => state === 'stuck' || state === 'unserved' || divergence,
  ) || captures.some(({ problem }) => problem);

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

const HEAD = ['DESTINATION', 'STATE', 'OWED', 'FAILED', 'HELD', 'LAG', 'PER SECOND', 'RELAYS'];

const rowOf = (one: DestinationStatus): Cell[] => [
  one.destination,
  one.state,
  amount(one, 'owed'),
  one.failed,
  amount(one, 'held'),
  one.owed > 0 ? span(one.lagSeconds) : '-',
  one.rate,
  one.relays,
];

const reasonsOf = ({ destination, reason, divergence }: DestinationStatus): string[] =>
  [...new Set([reason, divergence])].flatMap((text) => (text ? `${destination}: ${text}` : []));

function describeStatus(destinations: readonly DestinationStatus[]): string[] {
  if (destinations.length === 0) return [NO_DESTINATIONS];
  const reasons = destinations.flatMap(reasonsOf);
  return [...table(HEAD, destinations.map(rowOf)), ...(reasons.length > 0 ? ['', ...reasons] : [])];
}

function describeOutboxes(outboxes: readonly Answer<Status>[]): string[] {
  if (outboxes.length === 0) return [NO_OUTBOXES];
  const rows = outboxes.flatMap((one) =>
    one.error === null ? one.destinations.map((status) => [one.outbox, ...rowOf(status)]) : [],
  );
  const notes = outboxes.flatMap((one) => {
    if (one.error !== null) return `${one.outbox}: UNAVAILABLE. ${one.error}`;
    const reasons =
      one.destinations.length > 0 ? one.destinations.flatMap(reasonsOf) : [NO_DESTINATIONS];
    return [...reasons, ...one.captures.flatMap(describeCapture)].map(
      (line) => `${one.outbox}: ${line}`,
    );
  });
  if (rows.length === 0) return notes;
  return [...table(['OUTBOX', ...HEAD], rows), ...(notes.length > 0 ? ['', ...notes] : [])];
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
