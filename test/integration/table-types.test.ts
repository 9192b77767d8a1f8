import { readPage } from '../support/docs.js';
import { outboxDatabase } from '../support/database.js';

const SOURCE = readPage('libs/store/src/public-tables.ts');

// As pg parses each type by default.
const PARSED = {
  string: ['text', 'uuid', 'bigint'],
  number: ['integer', 'double precision'],
  boolean: ['boolean'],
  Date: ['timestamp with time zone'],
  'string[]': ['ARRAY'],
  unknown: ['jsonb', 'interval'],
  'Record<string, unknown>': ['jsonb'],
};

function fieldsOf(name) {
  const [, body] = SOURCE.match(new RegExp(`interface ${name}\\b[^{]*\\{([^}]*)\\}`));
  return [...body.matchAll(/^ +(\w+): (.*?)( \| null)?;/gm)].map(([, field, type]) => [
    field,
    type,
  ]);
}

test('the exported row types are those of the tables and views that the manual names', async () => {
  const db = await outboxDatabase();
  const tables = fieldsOf('PublicTables');
  const named = readPage('docs/reference/sql.md').match(/(?<=`outbox\.)\w+(?=`)/g);
  const relations = await db.column(
    `select table_name::text from information_schema.tables where table_schema = 'outbox'`,
  );
  expect(tables.map(([table]) => table).sort()).toEqual(
    relations.filter((name) => named.includes(name)).sort(),
  );

  for (const [table, row] of tables) {
    for (const [column, type] of fieldsOf(row)) {
      const found = await db.value(
        `select min(data_type) from information_schema.columns where (table_schema, table_name, column_name) = ('outbox', $1, $2)`,
        [table, column],
      );
      expect([table, column, PARSED[type] ?? ['text']]).toEqual([
        table,
        column,
        expect.arrayContaining([found]),
      ]);
    }
  }
});
