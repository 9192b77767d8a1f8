import { plainArray } from '#core/database/arrays.js';
import { untilAborted } from '#core/deadline.js';
import { StoreChanged } from '#core/mark.js';
import type { DueEvent, WriteContext } from '#core/sink.js';
import type { Term } from '#core/term.js';
import { type Route, type Source, timeoutOf } from '../source.js';
import type { Keeper } from '../stores/keeper.js';
import type { OwedKey } from './linked.js';

/** For the source, which may have to give the events of a whole backlog. */
export const LONG_READ = { timeoutMs: 30_000 };
const LONGEST_WRITE_MS = 300_000;

/** One of the mirrors of a store. */
export interface Member {
  readonly route: Route;
  readonly keeper: Keeper;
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
  const controller = new AbortController();
  const { signal } = controller;

  const parts: { route: Route; events: DueEvent[]; context: WriteContext }[] = [];
  for (const { route, keeper } of members) {
    const { name, firstName } = route.destination;
    const seqs = keys.filter(({ destination }) => destination === name).map(({ seq }) => seq);
    const events = await readEvents(source, name, term, seqs);
    const permit = events.length > 0 ? await keeper.permit(term, events) : {};
    if (!permit) throw new StoreChanged();
    const context = { destination: name, firstName, outboxId: term.outboxId, timeoutMs, signal };
    parts.push({
      route,
      events,
      context: { ...context, ...(permit.stamp && { stamp: permit.stamp }) },
    });
  }

  const { sink } = caller;
  const writing = sink.joint
    ? sink.joint.write(
        parts.flatMap(
          ({
            route: {
              sink: { joint },
            },
            ...share
          }) => (joint ? [{ joint, ...share }] : []),
        ),
      )
    : Promise.all(
        parts
          .filter(({ events }) => events.length > 0)
          .map(({ events, context }) => sink.write(events, context)),
      );
  const giveUp = (): void =>
    controller.abort(new Error(`The destination did not answer within ${timeoutMs} ms`));
  const timer = setTimeout(giveUp, timeoutMs);
  source.overdue.addEventListener('abort', giveUp);
  try {
    await untilAborted<unknown>(signal, writing);
  } finally {
    clearTimeout(timer);
    source.overdue.removeEventListener('abort', giveUp);
    for (const { context, events } of parts)
      await resendErased(source, context.destination, events);
  }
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

async function resendErased(
  { work, config }: Source,
  destination: string,
  events: readonly DueEvent[],
): Promise<void> {
  const seqs = events.filter(({ tombstone }) => !tombstone).map(({ seq }) => seq);
  if (seqs.length === 0) return;
  await work.query(
    `select "${config.schema}".resend_erased($1, $2)`,
    [destination, plainArray(seqs)],
    LONG_READ,
  );
}
