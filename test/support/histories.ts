import { adminOf } from './admin.js';
import { cli, folder } from './processes.js';
import { QUICK_BACKOFF } from './relay.js';
import { eventually } from './wait.js';

/** A log and a mirror of the type `test` in one database. */
export function storesIn({ url }, options = {}) {
  const common = { sink: 'postgres', url, types: ['test'], backoff: QUICK_BACKOFF, ...options };
  return {
    log: { ...common, table: 'log' },
    mirror: { ...common, table: 'mirror', mode: 'mirror' },
  };
}

export const mirrored = (store, table = 'mirror') =>
  store.rows(`select key, key_version, payload from ${table} order by key collate "C"`);

/** What a mirror of the source should hold. */
export const newestIn = (db) =>
  db.rows(`select key, key_version, payload from (
    select distinct on (key) * from outbox.events where type = 'test' and key is not null order by key, key_version desc
  ) newest where not tombstone order by key`);

export const expectMirror = (db, store, table?) =>
  eventually(async () => expect(await mirrored(store, table)).toEqual(await newestIn(db)));

export const diverged = (db) =>
  db.column('select destination from outbox.status where divergence is not null order by 1');

/** Waits until a relay has looked at every store since the source last started. */
export const inspected = (db) =>
  eventually(async () =>
    expect(
      await db.column(`select destination from outbox.stores
        where term is distinct from (select id from outbox.current_term())`),
    ).toEqual([]),
  );

export const refills = (db) =>
  db.column(`select destination from outbox.audit where action = 'refill' group by 1 order by 1`);

export const command = (db, destinations, ...args) =>
  cli(args, { cwd: folder({ 'ferrybox.config.json': { database: db.url, destinations } }) }).exited;

export const findingsOf = async (db, destinations) =>
  (await adminOf(db, destinations).doctor()).findings.filter(({ check }) => check === 'stores');
