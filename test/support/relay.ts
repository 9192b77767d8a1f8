import { migrate, startRelay } from 'ferrybox/relay';
import { defer } from './cleanup.js';

export const QUICK_BACKOFF = { initialMs: 10, maxMs: 100 };

/** Starts a relay in this process. `logs` collects its lines from info up. */
export async function runRelay(db, destinations, options = {}) {
  const logs = [];
  const log = (level) => (fields, message) => logs.push({ level, message, ...fields });
  const relay = await startRelay({
    database: db.url,
    destinations,
    pollMs: 25,
    shutdownTimeoutMs: 1000,
    logger: { debug() {}, info: log('info'), warn: log('warn'), error: log('error') },
    ...options,
  });
  defer(() => relay.stop());
  return Object.assign(relay, { logs });
}

export const register = (db, destinations) => migrate({ database: db.url, destinations });

/** `order/1@2` for the second event of `order/1`. */
export const label = (event) => `${event.key}@${event.keyVersion}`;

/** A sink that keeps what it is sent. `before` sees each event of a call first, and may throw or wait. */
export function recorder({ before = () => {}, batchSize = 100, ...rest }: any = {}) {
  const sink = {
    batchSize,
    ...rest,
    calls: [],
    received: [],
    async write(events, context) {
      sink.calls.push(events);
      for (const event of events) await before(event, context);
      sink.received.push(...events);
    },
    labels: () => sink.received.map(label),
    /** The versions of a key, in the order in which each first arrived. */
    firstArrivals: (key) => [
      ...new Set(
        sink.received.filter((event) => event.key === key).map((event) => Number(event.keyVersion)),
      ),
    ],
  };
  return sink;
}
