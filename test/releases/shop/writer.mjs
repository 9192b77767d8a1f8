import { setTimeout as sleep } from 'node:timers/promises';
import { Outbox, transaction } from 'ferrybox';
import pg from 'pg';
import { Saved } from './events.mjs';

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
const outbox = new Outbox();
let stopping = false;
process.on('SIGTERM', () => (stopping = true));

// Nothing is retried, so one failed write ends the process with an error.
async function write(event) {
  await transaction(pool, async (client) => {
    await client.query('insert into written values ($1)', [await outbox.append(client, event)]);
  });
}

const saved = (id, name, tombstone = false) =>
  Saved.create({ id, name, price: 19.99, at: '2026-01-31T12:00:00+02:00' }, { tombstone });

// These customers are never written again.
for (const id of [1, 1, 2, 2, 3, 4]) await write(saved(id, `Zoë ${id}`));
await write(saved(4, 'Zoë 4', true));

await Promise.all(
  [100, 200, 300].map(async (first) => {
    for (let n = 0; !stopping; n++) {
      const id = first + (n % 10);
      await write(saved(id, `Name ${n}`, n % 7 === 6));
      await sleep(50);
    }
  }),
);
await pool.end();
