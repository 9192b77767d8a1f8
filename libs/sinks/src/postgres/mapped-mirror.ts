import { versionsTable } from '#clients';
import { quoteTable } from '#clients/postgres';
import {
  describeColumns,
  type Mapping,
  namesOf,
  recordSql,
  valuesSql,
} from '#clients/postgres-values';
import type { DueEvent } from '#core/sink';
import { isPlain } from './careful/traits.js';
import { convert } from './convert.js';
import { mappedTarget, type Released } from './mapped-change.js';
import type { MirrorRows } from './mirror.js';
import {
  anyClaimSql,
  matchesSql,
  type Shape,
  shapeOf,
  storedClaimSql,
  unclaimedSql,
} from './row-claims.js';
import { ROWS, toRows } from './rows.js';

/**
 * A mirror into the columns of a table that exists. Each key's claim to a primary key is kept beside
 * its version, because a tombstone need not carry those values and a later snapshot may change them.
 * A primary key can pass between keys, whose events come in any order: the latest claim has the row.
 */
export function mappedRows(table: string, mapping: Mapping): MirrorRows {
  const quotedVersions = quoteTable(versionsTable(table));
  return {
    async create(query) {
      await describeColumns(query, table, mapping);
    },

    async prepare(query, events, versions) {
      // Batches take turns, because each must see the claims that the others made for their keys.
      // Until the versions are analyzed, the planner would read them all to look for each row's rival.
      await query(
        `select pg_advisory_xact_lock($1::regclass::oid::bigint), set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true)`,
        [quotedVersions],
      );
      // Looked up for every batch, so a change to the table needs no restart.
      const columns = await describeColumns(query, table, mapping);
      const shape = shapeOf(query, table, columns, quotedVersions);
      const plain = await isPlain(query, table, Object.keys(mapping.sources));
      const converted = await convert(shape, events);
      const rows = toRows(converted);

      const released = await query<Released>(claimSql(shape), rows);
      const first = (events as readonly DueEvent[]).filter((one) => one.epoch && !one.generation);
      return {
        plain,
        async write() {
          if (released.length > 0) {
            await query(removeSql(shape), [
              released.map((row) => row.row_key),
              released.map((row) => row.row_seq),
            ]);
          }
          await versions.overruleLostClaims(query, first);
          await query(upsertSql(shape), rows);
        },
        async target() {
          await versions.overruleLostClaims(query, first);
          const target = await mappedTarget(shape, converted, released);
          // The versions are done with. The user's triggers fire only from here on, and must be planned as usual.
          await query('set local enable_seqscan to default');
          return target;
        },
      };
    },
  };
}

/** Notes which row each key now claims, and returns the claims that keys let go of. */
function claimSql({ versions, keys }: Shape): string {
  return `
    with changed as (
      select e.key, e.seq, e.tombstone, v.row_key as old_key, v.row_seq as old_seq, ${storedClaimSql(keys, 'given.claim')} as new_key
      from ${ROWS} join ${versions} v on v.key = e.key, lateral (select ${valuesSql(keys)} as claim offset 0) given
    ), claimed as (
      update ${versions} v set
        row_key = case when not c.tombstone then c.new_key end,
        row_seq = case when not c.tombstone then c.seq end
      from changed c where v.key = c.key
    )
    select key, coalesce(old_key, new_key)::text as row_key, coalesce(old_seq, 0) as row_seq
    from changed
    where old_key <> new_key and ${storedClaimSql(keys, 'old_key')} <> new_key
      or tombstone and (old_key is not null or not new_key @? '$.* ? (@ == null)')`;
}

function removeSql(shape: Shape): string {
  const { table, keys } = shape;
  return `
    delete from ${table} t
    using unnest($1::jsonb[], $2::bigint[]) released (row_key, row_seq), ${recordSql('released.row_key', keys)}
    where ${matchesSql(keys)} and ${unclaimedSql(shape, anyClaimSql(keys, 'released.row_key'), 'released.row_seq')}`;
}

function upsertSql(shape: Shape): string {
  const { table, columns, keys } = shape;
  const updates = namesOf(columns.filter(({ primary }) => !primary)).map(
    (name) => `${name} = excluded.${name}`,
  );
  return `
    insert into ${table} (${namesOf(columns).join(', ')}) overriding system value
    select r.* from (select * from ${ROWS} where not e.tombstone offset 0) e, ${recordSql(valuesSql(columns), columns)}
    where ${unclaimedSql(shape, anyClaimSql(keys, valuesSql(keys)), 'e.seq')}
    on conflict (${namesOf(keys).join(', ')}) do ${updates.length > 0 ? `update set ${updates.join(', ')}` : 'nothing'}`;
}
