import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import { db } from '../builder.js';
import type { OutboxStore } from '../session.js';
import { byIndex } from './chunks.js';
import { type Condition, fromDeliveries, fromEvents } from './conditions.js';

/** Some events that may match. */
export interface Chunk {
  /** Holds for the chunk's events alone. Add it to the other conditions. */
  readonly within: Condition;
  readonly first: string;
  readonly last: string;
  /** How much of the walk is done with this chunk, from 0 to 1. */
  readonly fraction: number;
}

export interface WalkOptions {
  /** The most events in a chunk. It holds fewer while that takes long. */
  readonly rows: number;
  /** Goes from the newest to the oldest, starting below this seq unless it is null. */
  readonly before?: string | null;
  /** Goes through these seqs alone, which are in order. */
  readonly among?: string[];
  /** Keeps to the seqs above the first, up to the second. */
  readonly range?: readonly [after: string, last: string];
  readonly signal?: AbortSignal;
}

const FEW = 20_000;
const FIRST_ROWS = 250;
const CHUNK_MS = 100;

/**
 * Cuts the events that may match into chunks, up to the newest at the start. It follows an index
 * if that leaves few, and otherwise goes through them all. It keeps no snapshot between chunks.
 */
export async function* walk(
  outbox: OutboxStore,
  conditions: readonly Condition[],
  options: WalkOptions,
): AsyncGenerator<Chunk> {
  const { before, range, signal } = options;
  const bounds: Condition[] = before ? [{ sql: sql`event_seq < ${before}` }] : [];
  let few = options.among ?? (await findFew(outbox, conditions, before ?? null));
  if (range) {
    const [after, last] = range;
    bounds.push({ sql: sql`event_seq > ${after} and event_seq <= ${last}` });
    few = few?.filter((seq) => BigInt(seq) > BigInt(after) && BigInt(seq) <= BigInt(last));
  }
  const backwards = before !== undefined;
  const cut = few
    ? ofList(backwards ? few.reverse() : few)
    : await ofRange(outbox, conditions, bounds, backwards);

  for (let rows = Math.min(FIRST_ROWS, options.rows); ;) {
    signal?.throwIfAborted();
    const startedAt = performance.now();
    const chunk = await cut(rows);
    if (!chunk) return;
    yield chunk;
    const quick = performance.now() - startedAt < CHUNK_MS;
    rows = Math.min(options.rows, quick ? rows * 2 : Math.max(FIRST_ROWS, rows >> 1));
  }
}

type Cut = (rows: number) => Chunk | undefined | Promise<Chunk | undefined>;

const ofOwed = (conditions: readonly Condition[]): Condition[] =>
  conditions.some(({ index }) => index === 'owed')
    ? conditions.filter(({ ofDelivery }) => ofDelivery)
    : [];

/** The seqs that an index leaves, in order, unless they are many. */
async function findFew(
  outbox: OutboxStore,
  conditions: readonly Condition[],
  before: string | null,
): Promise<string[] | undefined> {
  for (const indexed of [
    conditions.flatMap((one) =>
      one.index === 'events' ? { ...one, sql: one.lookup ?? one.sql } : [],
    ),
    ofOwed(conditions),
  ]) {
    if (indexed.length === 0) continue;
    // The bound stays outside, or the planner might walk the primary key instead.
    const { seqs, many } = await byIndex(outbox).one(
      sql<{ seqs: string[]; many: boolean }>`select count(*) > ${FEW} as many,
          coalesce(array_agg(distinct event_seq) filter (where event_seq < ${before} is not false), '{}') as seqs
        from (select event_seq ${fromEvents(indexed)} limit ${FEW + 1}) few`,
    );
    if (!many) return seqs;
  }
  return undefined;
}

function ofList(seqs: readonly string[]): Cut {
  let done = 0;
  return (rows) => {
    const some = seqs.slice(done, (done += rows));
    const ends = [some[0], some.at(-1)].filter((one) => one !== undefined);
    const [first, last] = ends.sort((a, b) => Number(BigInt(a) - BigInt(b)));
    if (!first || !last) return undefined;
    const within = { sql: sql`event_seq = any (${plainArray(some)})` };
    return { within, first, last, fraction: Math.min(1, done / seqs.length) };
  };
}

async function ofRange(
  outbox: OutboxStore,
  conditions: readonly Condition[],
  bounds: readonly Condition[],
  backwards: boolean,
): Promise<Cut> {
  const owed = ofOwed(conditions);
  // With "offset 0" it reads the index of owed rows, and does not search the primary key for one.
  const from =
    owed.length > 0 ? sql`${fromDeliveries([...owed, ...bounds])} offset 0` : fromEvents(bounds);
  const ends: Record<'low' | 'high', string | null> = await byIndex(outbox).one(
    sql`select min(event_seq) as low, max(event_seq) as high from (select event_seq ${from}) seqs`,
  );
  let [low, high] = [BigInt(ends.low ?? 1), BigInt(ends.high ?? 0)];
  const span = Number(high - low + 1n);

  // By counting events, as pruning and restores leave gaps of any size.
  return async (rows) => {
    if (low > high) return undefined;
    const edge = await byIndex(outbox).first(
      db
        .selectFrom('events')
        .select('seq')
        .where((eb) => eb.between('seq', String(low), String(high)))
        .orderBy('seq', backwards ? 'desc' : 'asc')
        .limit(1)
        .offset(rows - 1),
    );
    const first = backwards && edge ? edge.seq : String(low);
    const last = !backwards && edge ? edge.seq : String(high);
    if (backwards) high = BigInt(first) - 1n;
    else low = BigInt(last) + 1n;
    const within = { sql: sql`event_seq between ${first} and ${last}` };
    return { within, first, last, fraction: 1 - Number(high - low + 1n) / span };
  };
}
