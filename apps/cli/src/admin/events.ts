import type { Admin, EventReport, Filter } from 'ferrybox/admin';
import { nearTo } from '#admin/near';
import { withRawJson } from '#core/json';
import type { Cli } from '../command.js';
import { type CommonFlags, filterOf, wholeNumber } from '../flags.js';
import { describeDelivery, describeStanding, showKey } from './deliveries.js';
import { listing, print, remark, time } from './terminal.js';

interface EventsFlags extends CommonFlags, Filter {
  readonly limit: number;
  readonly before?: string;
}

const SHOWN_CHARS = 200;
const NEAR_MS = 3000;

export function addEvents(program: Cli): void {
  program
    .add('events', 'find events, newest first, and show where each was delivered', [
      'events --key order/42',
      'events --search 41007',
      'events --destination billing --state failed',
      `events --type 'order.*' --since 2h --payload '{"currency":"EUR"}' --json`,
    ])
    .option('--limit <count>', 'how many to show, up to 200', wholeNumber, 20)
    .option('--before <seq>', 'show the next page: the events before this seq')
    .filters()
    .runs(async ({ admin }, flags: EventsFlags) => {
      const { limit, before, json, key } = flags;
      const filter = filterOf(flags);
      const payloadChars = json ? undefined : SHOWN_CHARS;
      const { events, next } = await admin.events(filter, { limit, before, payloadChars });
      const standing = key === undefined || before ? [] : await admin.standing(key);
      if (json) {
        const rest = standing.length > 0 ? { next, standing } : { next };
        print(withRawJson(rest, { events: `[${events.map(toJson).join(',')}]` }));
        return;
      }
      print(...(events.length > 0 ? events.flatMap(describe).slice(1) : ['No event matches.']));
      if (key && standing.length > 0) print('', ...describeStanding(key, standing));
      else if (events.length === 0 && !before) await showNear(admin, filter, limit);
      if (next) remark('', `There are more. Add --before ${next} for those.`);
    });
}

async function showNear(admin: Admin, filter: Filter, limit: number): Promise<void> {
  const near = nearTo(filter);
  if (!near) return;
  const options = { limit, payloadChars: SHOWN_CHARS, timeoutMs: NEAR_MS };
  const { events, next } = await admin.events(near, options);
  if (events.length > 0) print('These come close:', ...events.flatMap(describe));
  if (next && near.search)
    remark('', 'To look through all events for a part of a key or a payload, use --search.');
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
    describeDelivery(delivery),
  ]);
  return [
    '',
    `seq ${seq}  ${time(occurredAt)}  ${type}${key === null ? '' : `  ${showKey(key)}, version ${keyVersion ?? ''}`}${mark}`,
    `  ${payloadJson}${payloadCut ? '...' : ''}`,
    ...(rows.length > 0 ? listing(rows) : ['  No destination has a delivery of this event.']),
  ];
}
