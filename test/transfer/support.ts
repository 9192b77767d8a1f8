import { randomUUID } from 'node:crypto';
import { Writable } from 'node:stream';

/** Test databases are copies of one, so they start with the same id. */
export const makeDistinct = (db) => db.rows('update outbox.identity set id = gen_random_uuid()');

export async function exported(admin, request = {}) {
  let text = '';
  const output = new Writable({
    write(chunk, _encoding, done) {
      text += chunk;
      done();
    },
  });
  await admin.export({ ...request, output });
  return text;
}

/** All that a load keeps, as text. */
export const contentOf = (db) =>
  db.column(`select row(id, type, schema_version, key, key_version, payload, metadata, tombstone, occurred_at, recorded_at, deliver_at)::text
    from outbox.events left join outbox.schedules on event_seq = seq order by seq`);

export const FIRST_LINE = JSON.stringify({
  ferrybox: 'export',
  version: 1,
  sources: [randomUUID()],
  exportedAt: '2026-01-31T09:00:00Z',
});

export const line = (key, version, changes = {}) =>
  JSON.stringify({
    id: randomUUID(),
    type: 'test',
    schemaVersion: 1,
    key,
    keyVersion: key && String(version),
    tombstone: false,
    origin: null,
    occurredAt: '2026-01-31T09:00:00.000001Z',
    recordedAt: '2026-01-31T09:00:00.000002Z',
    deliverAt: null,
    metadata: {},
    payload: {},
    ...changes,
  });

export const fileOf = (lines) =>
  [FIRST_LINE, ...lines, `{"ferrybox":"end","count":${lines.length}}\n`].join('\n');

export const load = (admin, lines, options?) => admin.load({ input: [fileOf(lines)] }, options);

export const versionsOf = (db, key) =>
  db.column('select key_version::float8 from outbox.events where key = $1 order by seq', [key]);
