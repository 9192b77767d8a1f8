// The ways in which a store loses what it had confirmed.
import { setTimeout as sleep } from 'node:timers/promises';
import { persist, waitAtMost } from './persist.js';
import { collectNotes, FORGET_NOTES } from './store.js';

const OTHERS = `pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()`;

/** Swaps the store's server. What the old one saw arrive is kept for the checker. */
async function swapServer(world, swap) {
  const { store } = world;
  store.moveRelays(null);
  await persist(() => store.pool.query(`select pg_terminate_backend(pid, 5000) from ${OTHERS}`));
  await persist(() => store.pool.query('select'));
  await collectNotes(store.pool, world.notes);
  await swap();
  store.movePool();
  await persist(() => store.pool.query(FORGET_NOTES));
  store.moveRelays();
}

export async function restoreStandby(world, { ms }, writers) {
  const standby = await world.store.cluster.standby();
  await standby.lag();
  await loseSomething(world, writers, ms / 2);
  await swapServer(world, () => standby.promote());
}

export async function restoreBackup(world, { prepared }, writers) {
  await loseSomething(world, writers, 0);
  await swapServer(world, () => world.store.cluster.replaceWith(prepared));
}

async function loseSomething({ store }, writers, ms) {
  const last = async () =>
    (await persist(() => store.pool.query('select max(position) from arrivals'))).rows[0].max;
  const before = await last();
  writers.allowed += 100;
  await sleep(ms);
  await waitAtMost(10_000, async () => (await last()) !== before);
}

// What the mirror last held says nothing about what it may be refilled with.
const EMPTYINGS = [
  ['log', 'truncate log'],
  ['mirror', 'drop table if exists mirror, mirror_versions; truncate last_written'],
  ['log', 'drop table if exists log'],
  ['mirror', 'truncate mirror, chosen; truncate last_written'],
];

export async function emptyTable({ source, store }, { turn }) {
  const [destination, statement] = EMPTYINGS[turn % EMPTYINGS.length];
  // Early in a run, there may be nothing to lose yet.
  const flagged = 'select from outbox.deliveries where destination = $1 and processed limit 1';
  await waitAtMost(
    60_000,
    async () => (await persist(() => source.pool.query(flagged, [destination]))).rowCount,
  );
  await persist(() => store.pool.query(statement));
}
