import { StoreChanged } from '#core/mark.js';
import { MarkTable, valuesOf } from './marks.js';
import { ROWS, toRows } from './rows.js';
import { createTable, quoteTable, type Store } from './table.js';

const COLUMNS = {
  seq: 'bigint not null',
  id: 'uuid primary key',
  type: 'text not null',
  schema_version: 'integer not null',
  key: 'text',
  key_version: 'bigint',
  payload: 'jsonb not null',
  metadata: 'jsonb not null',
  tombstone: 'boolean not null',
  origin: 'text',
  occurred_at: 'timestamptz not null',
  recorded_at: 'timestamptz not null',
};

export const LOG_COLUMNS = Object.keys(COLUMNS);

/** One row per event. A repeat rewrites its row only if that differs. */
export function logStore(table: string): Store {
  const names = LOG_COLUMNS;
  const of = (relation: string): string => names.map((name) => `${relation}.${name}`).join(', ');
  const upsert = (allowed: string): string => `
    insert into ${quoteTable(table)} as t (${names.join(', ')})
    select ${of('e')} from ${ROWS} where ${allowed}
    on conflict (id) do update set (${names.join(', ')}) = (${of('excluded')})
    where (${of('t')}) is distinct from (${of('excluded')})`;
  const definition = Object.entries(COLUMNS).map((column) => column.join(' '));
  const marks = new MarkTable([{ name: table, orderBy: 'id desc' }]);
  const stamped = marks.aroundInsert(upsert, names.length);

  return {
    marks,
    create: (query) => createTable(query, table, definition.join(', ')),
    async write(db, events, context) {
      const { stamp } = context;
      if (!stamp) {
        await db.write(upsert('true'), toRows(events), context);
        return;
      }
      const values = [...toRows(events), ...valuesOf(context, stamp)];
      const [mark] = await db.write<{ batches: number }>(stamped, values, context);
      if (!mark) throw new StoreChanged();
      stamp.counted(mark.batches);
    },
  };
}
