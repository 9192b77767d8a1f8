import { checkSetup } from '../../libs/options/src/setup.js';
import { erasePruned } from '../../libs/admin/src/erase-pruned.js';
import { openStore } from '../../libs/store/src/session.js';
import { adminOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import { QUICK_BACKOFF, runRelay } from '../support/relay.js';

/** A relay that delivers to the destination `main`, and what the tests do to its outbox. */
export async function scene(db, options) {
  const to = (store) => ({ main: { types: ['test'], backoff: QUICK_BACKOFF, ...store } });
  const destinations = to(options);
  let relay = await runRelay(db, destinations);
  let admin = adminOf(db, destinations);
  const verify = (repair = false, run = {}) => admin.verify({ destination: 'main', repair }, run);

  return {
    relay,
    admin,
    verify,
    /** Runs `meanwhile` with no relay, and starts one that delivers to `store`. */
    async restart(meanwhile, store = options) {
      await relay.stop();
      await meanwhile();
      if (store !== options) admin = adminOf(db, to(store));
      relay = await runRelay(db, to(store));
    },
    put: (n, city = 'Oslo') => db.append(`k${n}`, { id: n, city }),
    bury: (n) =>
      db.rows(`select outbox.append('test', 'k${n}', '{"id": ${n}}', tombstone => true)`),

    /** What a verification finds once all is delivered, as `kind key`. */
    async findings(repair = false) {
      await db.drained();
      const report = await verify(repair);
      return {
        ...report,
        found: report.findings
          .map(({ kind, key, id }) => `${kind} ${key ?? id.replace(/\D/g, '')}`)
          .sort(),
      };
    },

    /** As if before it was a mirror, or a key's newest event would not go ahead of an older one. */
    async prune(where) {
      await db.drained();
      await db.rows(`create temp table was on commit drop as select name, keeps from outbox.destinations;
        update outbox.destinations set keeps = null;
        select outbox.prune(array(select seq from outbox.events where ${where}));
        update outbox.destinations d set keeps = was.keeps from was where was.name = d.name`);
    },

    /** Leaves the source as a backup from before these events would. */
    async lose(where) {
      await db.drained();
      await db.rows(`begin; set local session_replication_role = replica;
        update outbox.keys k set version = version - (select count(*) from outbox.events where key = k.key and ${where});
        delete from outbox.deliveries where event_seq in (select seq from outbox.events where ${where});
        delete from outbox.events where ${where}; delete from outbox.keys where version = 0; commit`);
      await admin.restored();
    },

    async erasePruned(key) {
      const setup = checkSetup({ database: db.url, destinations });
      const outbox = openStore(setup.config);
      defer(() => outbox.close());
      return erasePruned({ ...setup, outbox, actor: undefined }, 'main', [key], {
        onFound: async () => {},
      });
    },
  };
}
