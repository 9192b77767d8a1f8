// The floor: read a batch, write it, repeat, four at once. No flags, no order, and a late commit would be missed.
import pg from 'pg';
import { plainArray, textArray } from '../../../libs/clients/src/postgres/arrays.js';
import { ROWS } from '../../../libs/sinks/src/postgres/rows.js';

// Values stay text and go as an array per column, which is a quarter faster than passing JSON through.
const AS_TEXT = { rowMode: 'array', types: { getTypeParser: () => (text) => text } } as const;
const [AT_ONCE, BATCH] = [4, 1000];
const FREE_TEXT = ['type', 'key', 'payload', 'metadata', 'origin'];

export async function start({ sourceUrl, targetUrl }) {
  let taken = 0;

  async function copyBatches() {
    const [source, target] = [new pg.Client(sourceUrl), new pg.Client(targetUrl)];
    await Promise.all([source.connect(), target.connect()]);
    for (;;) {
      // The backlog's seqs have no gaps, so no reader has to wait to learn where another ended.
      const text = 'select * from outbox.events where seq > $1 and seq <= $2';
      const values = [taken, (taken += BATCH)];
      const { rows, fields } = await source.query({ text, values, ...AS_TEXT });
      if (rows.length === 0) return Promise.all([source.end(), target.end()]);
      await target.query(
        `insert into copies select * from ${ROWS} on conflict (id) do nothing`,
        fields.map(({ name }, column) =>
          (FREE_TEXT.includes(name) ? textArray : plainArray)(rows.map((row) => row[column])),
        ),
      );
    }
  }
  const done = Promise.all(Array.from({ length: AT_ONCE }, copyBatches));
  return () => done;
}
