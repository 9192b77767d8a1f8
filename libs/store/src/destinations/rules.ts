import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import type { Destination } from '#core/config';
import type { StoredEvent } from '#core/sink';
import { changesBetween, type Shape, shapeOf, UnknownPaths } from '#shaping';
import { envelopeOf, NEWEST_SEQ } from '../builder.js';
import type { Session } from '../session.js';

/** The SQL is in `db/functions/rules.sql`. */
export interface RuleInUse {
  readonly revision: number;
  /** Null or 0 for the rule that sends everything as it is. */
  readonly id: number | null;
  /** The `where` to go by. */
  readonly chooses: string | null;
  /** The rules that were retired just now. */
  readonly replaced: Shape[] | null;
}

export function useRule(
  on: Session,
  { name, where, allowPruned }: Destination,
  relayId: string,
  shape: Shape,
): Promise<RuleInUse> {
  return on.row('use_rule', [name, relayId, JSON.stringify(shape), where ?? null, allowPruned]);
}

/** Of these tombstones, the seqs of those whose keys the destination has had. */
export function withSentKeys(
  on: Session,
  name: string,
  seqs: readonly string[],
): Promise<string[]> {
  return on.value('with_sent_keys', [name, plainArray(seqs)]);
}

/** The options that the relays have otherwise. A function's text differs with the compiler, so only its presence counts here. */
export async function differingOptions(on: Session, destination: Destination): Promise<string[]> {
  const [{ name }, shape] = [destination, shapeOf(destination)];
  const { shapes } = await on.one(
    sql<{ shapes: Shape[] | null }>`select case when revision = 0 then '[{}]' else (
        select json_agg(definition) from (
          select definition from @schema@.rules where destination = name order by retired, id desc limit 1) last) end as shapes
      from @schema@.destinations where name = ${name}`,
  );
  return changesBetween(shape, shapes ?? []).filter(
    (option) => typeof shape[option] !== 'string' || shapes?.some((other) => !other[option]),
  );
}

const SEQS_AT_ONCE = 20_000;
const EVENTS_AT_ONCE = 500;
const BYTES_AT_ONCE = 1_000_000;

/**
 * Looks for the paths of a destination's rule in its events, from the newest back for `timeoutMs`. Gives
 * a sentence for each that it did not find, or undefined if there was nothing to go by.
 */
export async function findUnknownPaths(
  on: Session,
  destination: Destination,
  { timeoutMs, matches }: { timeoutMs: number; matches: boolean },
): Promise<string[] | undefined> {
  const paths = new UnknownPaths(destination, destination.where ?? null, { matches });
  if (paths.isSettled()) return [];
  const giveUpAt = performance.now() + timeoutMs;
  const { first, newest } = await on.one(
    sql<
      Record<'first' | 'newest', string>
    >`select coalesce((select min(seq) from @schema@.events), 1) as first, ${NEWEST_SEQ} as newest`,
  );
  for (let last = BigInt(newest); last >= BigInt(first) && !paths.isSettled();) {
    const after = last - BigInt(SEQS_AT_ONCE);
    const events = await on.rows(
      sql<StoredEvent>`select e.payload::text as "payloadJson", ${envelopeOf('e')} from (
          select *, sum(pg_column_size(payload)) over (order by seq desc) - pg_column_size(payload) as before from @schema@.events
          where seq > ${String(after)} and seq <= ${String(last)} and not tombstone
            and type like any (@schema@.like_patterns(${destination.types ?? ['*']}))
          order by seq desc limit ${sql.lit(EVENTS_AT_ONCE)}) e
        where before < ${sql.lit(BYTES_AT_ONCE)} order by e.seq desc`,
    );
    paths.look(events);
    last = BigInt(events.at(-1)?.seq ?? after + 1n) - 1n;
    if (performance.now() > giveUpAt) break;
  }
  return paths.problems();
}
