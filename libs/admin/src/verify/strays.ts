import { plainArray, textArray } from '#core/database/arrays.js';
import type { StoredRow } from '#core/sink.js';
import type { Context } from '../context.js';
import { takenSql } from './expected.js';
import { countOrNull, type History, LOST, ordinalOf, predatesRestore } from './history.js';
import { probe } from './probe.js';
import type { Verdict } from './tally.js';

/** A row that no delivery accounts for, and what the outbox knows of it. */
export interface Stray {
  readonly row: StoredRow;
  /** Its event is there. */
  readonly retained: boolean;
  /** Another event has its seq. */
  readonly displaced: boolean;
  /** How many events its key has had. */
  readonly written: string | null;
}

const MAYBE_LOST =
  'The outbox has no such event. It may have been lost when the source failed over or was restored from a backup.';

const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

// A store can hold anything, and PostgreSQL takes only some of that as a parameter.
const idsOf = (rows: readonly StoredRow[]): string =>
  plainArray(rows.map(({ id = '' }) => (UUID.test(id) ? id : 'null')));
const keysOf = (rows: readonly StoredRow[]): Buffer =>
  textArray(rows.map(({ key }) => (key?.includes('\0') ? null : key)));
const countsOf = (counts: readonly (string | null | undefined)[]): string =>
  plainArray(counts.map((count) => countOrNull(count) ?? 'null'));

export async function findStrays(
  context: Context,
  destination: string,
  isMirror: boolean,
  page: readonly StoredRow[],
): Promise<Stray[]> {
  const { schema } = context;
  const taken = isMirror
    ? `select ${takenSql(schema, 'r.name')} order by x.key_version desc`
    : `select from ${schema}.events x, lateral (
         select from ${schema}.deliveries where event_seq = x.seq and destination = $1 offset 0) d where x.id = r.name`;
  const places = await probe<{ place: number }>(
    context,
    `select place::integer from unnest($2::${isMirror ? 'text' : 'uuid'}[]) with ordinality r (name, place)
     where not exists (${taken} offset 0)`,
    [destination, isMirror ? keysOf(page) : idsOf(page)],
  );
  const rows = places.map(({ place }) => page[place - 1] as StoredRow);
  if (rows.length === 0) return [];

  const known = await probe<Omit<Stray, 'row'>>(
    context,
    `select (select version from ${schema}.keys where key = r.key) as written,
       exists (select from ${schema}.events where seq = r.seq offset 0) as displaced,
       exists (select from ${schema}.events where ${isMirror ? 'key = r.key and key_version = r.version' : 'id = r.id'} offset 0) as retained
     from unnest($1::uuid[], $2::bigint[], $3::text[], $4::bigint[]) with ordinality r (id, seq, key, version, place)
     order by place`,
    [
      idsOf(rows),
      countsOf(rows.map(({ seq }) => seq)),
      keysOf(rows),
      countsOf(rows.map(({ keyVersion }) => keyVersion)),
    ],
  );
  return known.map((facts, index) => ({ ...facts, row: rows[index] as StoredRow }));
}

/** `ours` says that the mirror has the row from this outbox, in an earlier epoch. */
export function judgeStray(stray: Stray, history: History, ours: boolean): Verdict {
  const { row, retained, displaced, written } = stray;
  const { id = null, key } = row;
  const unexpected = (detail: string): Verdict =>
    history.shared
      ? 'shared'
      : { kind: 'unexpected', seq: null, id, key, detail, repairable: false };
  if (retained) {
    return history.backfilling
      ? 'backfill'
      : unexpected('Its event is in the outbox, but was never owed to this destination.');
  }
  const isMirror = history.keeps === 'mirror';
  if (isMirror && key === null) return unexpected('No key of the outbox has written this row.');

  const [seq, version] = [countOrNull(row.seq), countOrNull(row.keyVersion)];
  const wasWritten =
    key === null || (written !== null && ordinalOf(history, version ?? '0') <= BigInt(written));
  const mayBePruned = isMirror
    ? history.newestPruned !== null
    : !displaced && isPruned(history, seq);
  if (wasWritten && mayBePruned) return 'pruned';

  // The row of a key that the outbox knows may be all that is left of a pruned event, or another destination's.
  const needless = written === null || (history.prunedTo === null && !history.shared);
  if (ours && needless && !history.sideEffect && !history.backfilling)
    return { kind: 'unexpected', seq: null, id, key, detail: LOST, repairable: true, lost: true };
  if (history.epoch > 0 && !history.shared && (isMirror ? version : seq) !== null)
    return {
      kind: 'unexpected',
      seq: null,
      id,
      key,
      detail: MAYBE_LOST,
      repairable: false,
      lost: true,
    };

  const place = isMirror ? version : seq;
  if (place !== null && !displaced && predatesRestore(history, place)) return unexpected(LOST);
  return unexpected(`The outbox has no such ${isMirror && written === null ? 'key' : 'event'}.`);
}

function isPruned({ prunedFrom, prunedTo }: History, seq: string | null): boolean {
  if (seq === null || prunedFrom === null || prunedTo === null) return false;
  return BigInt(prunedFrom) <= BigInt(seq) && BigInt(seq) <= BigInt(prunedTo);
}
