import type { Command } from 'commander';
import type { DeliveryReport, EventReport, Filter } from 'ferrybox/admin';
import { withRawJson } from '#core/events/raw-json.js';
import {
  addCommand,
  addFilters,
  type CommonFlags,
  filterOf,
  wholeNumber,
  withAdmin,
} from './command.js';
import { count, print, remark, table, time } from './terminal.js';

interface EventsFlags extends CommonFlags, Filter {
  readonly limit: number;
  readonly before?: string;
}

const SHOWN_CHARS = 200;

export function addEvents(program: Command): void {
  const command = addCommand(
    program,
    'events',
    'find events, newest first, and say where each was delivered',
    [
      'events --key order/42',
      'events --destination billing --state failed',
      `events --type 'order.*' --since 2h --payload '{"currency":"EUR"}' --json`,
    ],
  )
    .option('--limit <count>', 'at most this many, up to 200', wholeNumber, 20)
    .option('--before <seq>', 'only those before this seq, for the next page');

  addFilters(command).action((flags: EventsFlags) =>
    withAdmin(flags, async ({ admin }) => {
      const { limit, before, json } = flags;
      const { events, next } = await admin.events(filterOf(flags), {
        limit,
        before,
        payloadChars: json ? undefined : SHOWN_CHARS,
      });
      if (json) {
        print(withRawJson({ next }, { events: `[${events.map(toJson).join(',')}]` }));
        return;
      }
      print(...(events.length > 0 ? events.flatMap(describe).slice(1) : ['No event matches.']));
      if (next) remark('', `There are more. Add --before ${next} for those.`);
    }),
  );

  addCommand(
    program,
    'audit',
    'list who reset, skipped, paused, pruned or erased what, newest first',
    ['audit --limit 100'],
  )
    .option('--limit <count>', 'at most this many, up to 200', wholeNumber, 20)
    .action((flags: CommonFlags & { limit: number }) =>
      withAdmin(flags, async ({ admin, output }) => {
        const entries = await admin.audit({ limit: flags.limit });
        const rows = entries.map(({ at, action, destination, count, role, actor, detailJson }) => [
          time(at),
          action,
          destination ?? '-',
          count,
          actor ? `${actor} as ${role}` : role,
          detailJson === '{}' ? '' : detailJson,
        ]);
        output(
          { entries },
          rows.length > 0
            ? table(['TIME', 'ACTION', 'DESTINATION', 'COUNT', 'BY', 'DETAIL'], rows)
            : ['The audit is empty.'],
        );
      }),
    );
}

/** With the payload as JSON, and its digits as they are. */
function toJson({ payloadJson, metadataJson, ...rest }: EventReport): string {
  return withRawJson(
    { ...rest, payloadCut: undefined },
    { payload: payloadJson, metadata: metadataJson },
  );
}

function describe(event: EventReport): string[] {
  const { seq, type, key, keyVersion, occurredAt, payloadJson, payloadCut, deliveries } = event;
  const mark = event.origin === 'erasure' ? '  (erased)' : event.tombstone ? '  (tombstone)' : '';
  const rows = deliveries.map((delivery) => [
    delivery.destination,
    delivery.state,
    detail(delivery),
  ]);
  return [
    '',
    `seq ${seq}  ${time(occurredAt)}  ${type}${key === null ? '' : `  ${key}, version ${keyVersion ?? ''}`}${mark}`,
    `  ${payloadJson}${payloadCut ? '...' : ''}`,
    ...(rows.length > 0 ? table(['', '', ''], rows).slice(1) : ['No destination takes it.']).map(
      (line) => `  ${line}`,
    ),
  ];
}

function detail({ state, attempts, lastError, deliveredAt }: DeliveryReport): string {
  if (state === 'held') return 'behind an earlier event of its key';
  if (state === 'delivered') return deliveredAt ? time(deliveredAt) : '';
  if (lastError) return `after ${count(attempts, 'attempt')}: ${lastError}`;
  return deliveredAt ? `last delivered ${time(deliveredAt)}` : '';
}
