import { plainArray, textArray } from '#clients/postgres';
import {
  AS_TEXT,
  type Cell,
  cellsOf,
  type Column,
  eachOrError,
  objectOf,
  recordSql,
  type TextRow,
} from '#clients/postgres-values';
import { EventValues } from '#core/json';
import { type Difference, Refusal, type StoredEvent } from '#core/sink';
import { inMirror, type Mirrored, withMisfit } from '../differences.js';
import { differingColumns } from './differing.js';
import { type Claimed, idSql, latestClaimsSql, listOf, type Shape } from './row-claims.js';

/** What the mirror has for an event. */
interface Sighting extends Omit<Mirrored, 'differing'> {
  readonly values: EventValues;
  /** What each column of its row prints. Undefined if there is no row. */
  readonly texts: TextRow | undefined;
  /** Its key still claims a row that it should have let go of, or lacks its claim. */
  readonly misclaimed: boolean;
  /** A later claim has the row, and a tombstone takes it from no other key. */
  hasRival: boolean;
}

export async function compareMapped(
  shape: Shape,
  events: readonly StoredEvent[],
  outboxId: string,
): Promise<Difference[]> {
  const all = await look(shape, events);
  const own = all.filter(({ texts, hasRival }) => texts && !hasRival);
  const live = own.flatMap(({ values, texts = [] }) =>
    values.event.tombstone ? [] : [{ values, texts }],
  );
  const differing = await differingColumns(shape, live);
  const suspects = own.filter(({ values }) => differing.get(values)?.length !== 0);
  await findRivals(shape, suspects);

  function differingOf({ values, texts, misclaimed, hasRival }: Sighting): Mirrored['differing'] {
    if (values.event.tombstone) return misclaimed || (texts && !hasRival) ? [] : undefined;
    if (misclaimed) return ['the record of its row'];
    return hasRival ? [] : differing.get(values);
  }

  const found = all.flatMap((one) =>
    inMirror(one.values.event, outboxId, { ...one, differing: differingOf(one) }).map(
      (difference) => ({ values: one.values, difference }),
    ),
  );
  const rewritten = found.map(({ values }) => values).filter(({ event }) => !event.tombstone);
  const refused = await refusedColumns(shape, rewritten);
  return found.map(({ values, difference }) => withMisfit(difference, refused.get(values)));
}

async function look(shape: Shape, events: readonly StoredEvent[]): Promise<Sighting[]> {
  const { query, keys } = shape;
  const all = events.map((event) => new EventValues(event));
  const cells = new Map<Column, Cell[]>();
  for (const key of keys) cells.set(key, await cellsOf(query, key, all));
  const asked = all.map((values, place) => {
    const cellOf = (key: Column): Cell => cells.get(key)?.[place];
    const namesRow = keys.map(cellOf).every((one) => typeof one === 'string' && one !== 'null');
    return { ...values.event, rowKey: namesRow ? objectOf(keys, cellOf) : null };
  });
  const ask = (some: readonly (typeof asked)[number][]): Promise<TextRow[]> =>
    query<TextRow>(
      lookSql(shape),
      [
        textArray(some.map(({ key }) => key)),
        plainArray(some.map(({ seq }) => seq)),
        plainArray(some.map(({ tombstone }) => tombstone)),
        textArray(some.map(({ rowKey }) => rowKey)),
      ],
      AS_TEXT,
    );

  const rows = await eachOrError(query, asked, ask);
  const sightings: Sighting[] = [];
  for (const [place, values] of all.entries()) {
    const answer = rows[place];
    // The domain of a key has rejected it.
    const [row = []] = Array.isArray(answer)
      ? [answer]
      : await ask([{ ...values.event, rowKey: null }]);
    const [keyVersion, epoch, outboxId, rowId, misclaimed, hasRival, ...texts] = row;
    sightings.push({
      values,
      recorded: keyVersion
        ? { keyVersion, epoch: epoch ? Number(epoch) : undefined, outboxId: outboxId ?? '' }
        : undefined,
      rowId: rowId ?? undefined,
      texts: rowId ? texts : undefined,
      misclaimed: misclaimed === 't',
      hasRival: hasRival === 't',
    });
  }
  return sightings;
}

function lookSql({ table, versions, columns, keys }: Shape): string {
  const isRow = `(${listOf('t', keys)}) = (${listOf('r', keys)})`;
  const found = listOf('t', keys.slice(0, 1));
  return `
    select v.key_version, v.epoch, v.outbox_id, case when num_nulls(${found}) = 0 then ${idSql(keys)} end,
      case
        when e.tombstone then v.row_key is not null
        when v.row_key is null then v.key is not null and num_nulls(${found}) = 0
        when v.row_key <> e.row_key then not exists (select from ${recordSql('v.row_key', keys)} where ${isRow})
      end,
      exists (
        select from ${versions} o
        where o.row_key = e.row_key and o.key <> e.key and (e.tombstone or o.row_seq > e.seq) offset 0),
      ${listOf('t', columns)}
    from (
      select key, seq, tombstone, row_key::jsonb, place
      from unnest($1::text[], $2::bigint[], $3::boolean[], $4::text[]) with ordinality e (key, seq, tombstone, row_key, place) offset 0) e
      left join lateral (select * from ${versions} v where v.key = e.key offset 0) v on true
      left join lateral (
        select t.* from ${recordSql('e.row_key', keys)}, lateral (select ${listOf('t', columns)} from ${table} t where ${isRow} offset 0) t
        where e.row_key is not null offset 0) t on true
    order by e.place`;
}

/** The table takes keys for one that are spelled differently, so a row may be another key's after all. */
async function findRivals(shape: Shape, suspects: Sighting[]): Promise<void> {
  if (suspects.length === 0) return;
  const ids = textArray(suspects.map(({ rowId }) => rowId ?? null));
  const latest = new Map(
    (await shape.query<Claimed>(latestClaimsSql(shape), [ids])).map((one) => [one.id, one]),
  );
  for (const suspect of suspects) {
    const { key, seq, tombstone } = suspect.values.event;
    const claim = latest.get(suspect.rowId ?? '');
    if (!claim?.claimedAt || claim.key === key) continue;
    suspect.hasRival = tombstone || BigInt(claim.claimedAt) > BigInt(seq);
  }
}

/** For each event that a write would refuse, a column that is the reason. */
async function refusedColumns(
  { query, columns }: Shape,
  events: readonly EventValues[],
): Promise<Map<EventValues, string>> {
  const refused = new Map<EventValues, string>();
  for (const column of columns) {
    const cells = await cellsOf(query, column, events);
    for (const [place, values] of events.entries())
      if (cells[place] instanceof Refusal && !refused.has(values)) refused.set(values, column.name);
  }
  return refused;
}
