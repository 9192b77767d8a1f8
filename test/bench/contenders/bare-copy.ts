// The floor: read a batch, write it, repeat. No flags, no order, and a late commit would be missed.
import pg from 'pg';
import { plainArray, textArray } from '../../../libs/clients/src/postgres/arrays.js';
import { ROWS } from '../../../libs/sinks/src/postgres/rows.js';

// Values stay text and go as an array per column, which is a quarter faster than passing JSON through.
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => (text) => text } } as const;
const FREE_TEXT = ['type', 'key', 'payload', 'metadata', 'origin'];

export async function start({ sourceUrl, targetUrl }) {
  const [source, target] = [new pg.Client(sourceUrl), new pg.Client(targetUrl)];
  await Promise.all([source.connect(), target.connect()]);

  async function copyAll() {
    for (let after = 0; ;) {
      const text = 'select * from outbox.events where seq > $1 order by seq limit 1000';
      const { rows, fields } = await source.query({ text, values: [after], ...AS_TEXT });
      if (rows.length === 0) return;
      after = rows.at(-1)[0];
      await target.query(
        `insert into copies select * from ${ROWS} on conflict (id) do nothing`,
        fields.map(({ name }, column) =>
          (FREE_TEXT.includes(name) ? textArray : plainArray)(rows.map((row) => row[column])),
        ),
      );
    }
  }
  const done = copyAll();
  return () => done.then(() => Promise.all([source.end(), target.end()]));
}
