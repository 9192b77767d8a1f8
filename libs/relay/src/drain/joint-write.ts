import { plainArray } from '#core/database/arrays.js';
import { withDeadline } from '#core/deadline.js';
import { StoreChanged } from '#core/mark.js';
import type { DueEvent, Sink, WriteContext } from '#core/sink.js';
import type { Term } from '#core/term.js';
import { type Route, type Source, timeoutOf } from '../source.js';
import type { Keeper } from '../stores/keeper.js';
import type { OwedKey } from './linked.js';
import { resendErased } from './resend-erased.js';

/** For the source, which may have to give the events of a whole backlog. */
export const LONG_READ = { timeoutMs: 30_000 };
const LONGEST_WRITE_MS = 300_000;

/** One of the mirrors of a store. */
export interface Member {
  readonly route: Route;
  readonly keeper: Keeper;
}

interface Part {
  readonly joint: Sink['joint'];
  readonly events: readonly DueEvent[];
  readonly context: Omit<WriteContext, 'signal'>;
}

/** Writes the newest owed events of these keys to their mirrors, in one call to the sink of `caller`. */
export async function writeJointly(
  source: Source,
  members: readonly Member[],
  caller: Route,
  term: Term,
  keys: readonly OwedKey[],
): Promise<void> {
  const batches = Math.ceil(keys.length / caller.sink.batchSize);
  const timeoutMs = Math.max(
    timeoutOf(caller),
    Math.min(timeoutOf(caller) * batches, LONGEST_WRITE_MS),
  );

  const parts: Part[] = [];
  for (const { route, keeper } of members) {
    const { name, firstName } = route.destination;
    const seqs = keys.filter(({ destination }) => destination === name).map(({ seq }) => seq);
    const events = await readEvents(source, name, term, seqs);
    const permit = events.length > 0 ? await keeper.permit(term, events) : {};
    if (!permit) throw new StoreChanged();
    const context = { destination: name, firstName, outboxId: term.outboxId, timeoutMs };
    parts.push({
      joint: route.sink.joint,
      events,
      context: { ...context, ...(permit.stamp && { stamp: permit.stamp }) },
    });
  }

  try {
    await withDeadline(timeoutMs, source.overdue, (signal) => write(caller.sink, parts, signal));
  } finally {
    for (const { context, events } of parts)
      await resendErased(source, context.destination, events);
  }
}

async function write(sink: Sink, parts: readonly Part[], signal: AbortSignal): Promise<void> {
  const shares = parts.map((part) => ({ ...part, context: { ...part.context, signal } }));
  if (sink.joint)
    return sink.joint.write(
      shares.flatMap(({ joint, ...share }) => (joint ? { joint, ...share } : [])),
    );
  for (const { events, context } of shares)
    if (events.length > 0) await sink.write(events, context);
}

async function readEvents(
  { work, config }: Source,
  destination: string,
  term: Term,
  seqs: readonly string[],
): Promise<DueEvent[]> {
  if (seqs.length === 0) return [];
  const rows = await work.query<DueEvent>(
    `select * from "${config.schema}".owed_events($1, $2, $3)`,
    [destination, term.id, plainArray(seqs)],
    LONG_READ,
  );
  return rows.map(({ epoch, ...event }) => (epoch ? { ...event, epoch } : event));
}
