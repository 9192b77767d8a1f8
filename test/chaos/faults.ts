import { setTimeout as sleep } from 'node:timers/promises';
import { failOver } from './failover.js';
import { persist } from './persist.js';
import { damageAndReset } from './resets.js';
import { emptyTable, restoreBackup, restoreStandby } from './restores.js';
import { RELAYS } from './world.js';

// A relay learns that a connection is half-open only from a deadline, and this is the longest.
const HALF_OPEN_MS = 8000;
// Reconnecting, and taking a lease again.
export const SETTLE_MS = 1000;

const linkFault = (weight, begin, more = {}) => ({
  weight,
  onLink: true,
  needs: ({ relay }) => [`relay ${relay}`],
  // Only the source and the receiver carry a side effect's confirmation.
  hits: ({ relay, link }) => (link === 'store' ? [] : [relay]),
  async run(world, { relay, link, ms }) {
    begin(world.relays[relay].links[link]);
    await sleep(ms);
    world.relays[relay].links[link].restore();
  },
  ...more,
});

const databaseFault = (name, how, weight) => ({
  weight,
  needs: () => [name],
  hits: () => (name === 'source' ? RELAYS : []),
  async run(world, { ms }) {
    await world[name].cluster.primary.stop(how);
    await sleep(ms / 2);
    await world[name].cluster.primary.start();
  },
});

const restart = (signal, weight) => ({
  weight,
  needs: ({ relay }) => [`relay ${relay}`],
  hits: ({ relay }) => (signal === 'SIGKILL' ? [relay] : []),
  async run(world, { relay, ms }) {
    await world.relays[relay].end(signal);
    await sleep(ms / 4);
    world.relays[relay].start();
  },
});

const sourceChange = (share, lossy) => ({
  share,
  copies: true,
  needs: () => ['source'],
  hits: () => RELAYS,
  run: (world, fault, writers) => failOver(world, { ...fault, lossy }, writers),
});

// A refill can take the whole history, so none comes when that is longest.
const storeChange = (share, run, more = {}) => ({
  share,
  within: 0.6,
  needs: () => ['store'],
  hits: () => [],
  run,
  ...more,
});

/**
 * `needs` is what no other fault may be using; `hits` the relays that it may cost a confirmation,
 * from its start or from the time that `run` returns. A common kind has a `weight`. A costly one has
 * a `share` of the faults, spread `within` the first part of the run. One that `copies` a
 * server needs pg_basebackup.
 */
export const FAULTS = {
  kill: restart('SIGKILL', 4),
  restart: restart('SIGTERM', 1),
  freeze: {
    weight: 2,
    needs: ({ relay }) => [`relay ${relay}`],
    hits: ({ relay }) => [relay],
    async run(world, { relay, ms }) {
      world.relays[relay].signal('SIGSTOP');
      await sleep(ms + 2000);
      world.relays[relay].signal('SIGCONT');
    },
  },
  'crash-source': databaseFault('source', 'crash', 1),
  'crash-store': databaseFault('store', 'crash', 1),
  'end-backends': {
    weight: 1,
    needs: () => ['source', 'store'],
    hits: () => [],
    async run({ source, store }) {
      const end = `select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()`;
      for (const { pool } of [source, store]) await persist(() => pool.query(end));
    },
  },
  cut: linkFault(2, (link) => link.refuse()),
  silence: linkFault(2, (link) => link.silence(), { afterMs: HALF_OPEN_MS }),
  delay: linkFault(1, (link) => link.delay(40), { hits: () => [] }),
  reset: { weight: 4, needs: () => ['operator'], hits: () => [], run: damageAndReset },
  failover: sourceChange(0.045, true),
  switchover: sourceChange(0.015, false),
  'store-failover': storeChange(0.01, restoreStandby, { copies: true }),
  'store-backup': storeChange(0.005, restoreBackup, {
    copies: true,
    prepare: (world) => world.store.cluster.clone(),
  }),
  'empty-table': storeChange(0.02, emptyTable),
  'add-destination': {
    needs: () => RELAYS.map((relay) => `relay ${relay}`),
    hits: () => [],
    async run(world) {
      world.lateAddedAt = Date.now();
      for (const relay of world.relays) {
        await relay.end('SIGTERM');
        relay.start();
        await sleep(1000);
      }
    },
  },
};
