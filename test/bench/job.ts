// The job that every contender does: copy events into one table of another database, idempotently.

export const KEYS = 10_000;
export const TYPE = 'order.changed';

/** About 230 bytes of JSON. */
export const payloadOf = (n) => ({
  n,
  orderId: `00000000-0000-4000-8000-${String(n).padStart(12, '0')}`,
  customer: `customer-${n % 9973}@example.com`,
  status: 'confirmed',
  total: 1000 + (n % 9000),
  currency: 'EUR',
  lines: [{ sku: `SKU-${n % 1000}`, quantity: 2 }],
  note: 'Leave it at the back door',
});

/** Scattered, so that a key comes back at uneven distances, as it does in real traffic. */
export function keyOf(n) {
  const mixed = Math.imul(n ^ (n >>> 7), 0x9e3779b1);
  return `order/${(Math.imul(mixed ^ (mixed >>> 15), 0x85ebca6b) >>> 8) % KEYS}`;
}

export const eventOf = (n) => ({ type: TYPE, key: keyOf(n), payload: payloadOf(n) });

/** The columns of a log sink, so that all contenders write rows of one size. */
export const TARGET_TABLE = `
  create table copies (seq bigint not null, id uuid primary key, type text not null,
    schema_version integer not null, key text, key_version bigint, payload jsonb not null,
    metadata jsonb not null, tombstone boolean not null, origin text,
    occurred_at timestamptz not null, recorded_at timestamptz not null)`;

/** How the peers write: `events` are `{ id, type, key, payload }`, and go in one statement. */
export function copy(target, events) {
  return target.query({
    name: 'copy',
    text: `insert into copies
      select (payload ->> 'n')::bigint, id, type, 1, key, 1, payload, '{}', false, null, now(), now()
      from jsonb_to_recordset($1) as (id uuid, type text, key text, payload jsonb)
      on conflict (id) do nothing`,
    values: [JSON.stringify(events)],
  });
}
