import { withDeadline } from '#core';
import { type DueEvent, type Sink, StoreChanged, type WriteContext } from '#core/sink';
import type { Term } from '#store';
import { type OwedKey, readOwedEvents, resendOvertaken } from '#store/delivering';
import { type Route, type Source, timeoutOf } from '../source.js';
import type { Keeper } from '../stores/keeper.js';
import type { Shaper } from './shaper.js';

const LONGEST_WRITE_MS = 300_000;

/** One of the mirrors of a store. */
export interface Member {
  readonly route: Route;
  readonly keeper: Keeper;
  readonly shaper: Shaper;
}

interface Part {
  readonly joint: Sink['joint'];
  readonly events: readonly DueEvent[];
  /** The rule that has shaped them. */
  readonly rule: number;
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
  for (const { route, keeper, shaper } of members) {
    const { name, firstName } = route.destination;
    const seqs = keys.filter(({ destination }) => destination === name).map(({ seq }) => seq);
    const events = await shaped(shaper, term, await readOwedEvents(source.work, name, term, seqs));
    const rule = shaper.ruleId;
    const permit = events.length > 0 ? await keeper.permit(term, events) : {};
    if (!permit) throw new StoreChanged();
    const { outbox } = source.config;
    const context = { destination: name, firstName, outboxId: term.outboxId, outbox, timeoutMs };
    parts.push({
      joint: route.sink.joint,
      events,
      rule,
      context: { ...context, ...(permit.stamp && { stamp: permit.stamp }) },
    });
  }

  try {
    await withDeadline(timeoutMs, source.overdue, (signal) => write(caller.sink, parts, signal));
  } finally {
    for (const { context, events, rule } of parts)
      await resendOvertaken(source.work, context.destination, events, rule);
  }
}

/** Without the events for which a function fails. Their own deliveries report that. */
async function shaped(shaper: Shaper, term: Term, events: DueEvent[]): Promise<DueEvent[]> {
  if (!shaper.applies()) return events;
  const rule = await shaper.ruleFor({ term, revision: Infinity });
  return events.flatMap((event) => {
    const verdict = rule.judge(event);
    return 'error' in verdict ? [] : verdict.event;
  });
}

async function write(sink: Sink, parts: readonly Part[], signal: AbortSignal): Promise<void> {
  const shares = parts.map(({ joint, events, context }) => ({
    joint,
    events,
    context: { ...context, signal },
  }));
  if (sink.joint)
    return sink.joint.write(
      shares.flatMap(({ joint, ...share }) => (joint ? { joint, ...share } : [])),
    );
  for (const { events, context } of shares)
    if (events.length > 0) await sink.write(events, context);
}
