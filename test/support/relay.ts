import { fork } from 'node:child_process';
import { once } from 'node:events';
import { migrate, startRelay } from 'ferrybox/relay';
import { defer } from './cleanup.js';
import { gate } from './wait.js';

const QUICK_RELAY = { pollMs: 25, shutdownTimeoutMs: 1000 };
export const QUICK_BACKOFF = { initialMs: 10, maxMs: 100 };

/** Starts a relay in this process. `logs` collects its lines from info up. */
export async function runRelay(db, destinations, options = {}) {
  const logs = [];
  const log = (level) => (fields, message) => logs.push({ level, message, ...fields });
  const relay = await startRelay({
    database: db.url,
    destinations,
    ...QUICK_RELAY,
    logger: { debug() {}, info: log('info'), warn: log('warn'), error: log('error') },
    ...options,
  });
  defer(() => relay.stop());
  return Object.assign(relay, { logs });
}

/** The same as a process of its own, which `stop()` sends SIGTERM. Sink objects are called from there. */
export async function forkRelay(db, destinations, options = {}) {
  const config = JSON.stringify(
    { database: db.url, destinations, ...QUICK_RELAY, ...options },
    (name, value) => (name === 'calls' || name === 'received' ? undefined : value),
  );
  const child = fork(new URL('remote-relay.js', import.meta.url).pathname, [config], {
    execArgv: [],
  });
  const [exited, started, logs, calls] = [once(child, 'exit'), gate(), [], new Map()];
  defer(() => (child.kill('SIGKILL'), exited));

  child.on('message', async ({ log, call, aborted, events, context }: any) => {
    if (log) return logs.push(log);
    if (!call) return started.open();
    if (aborted) return calls.get(call)?.abort(new Error('The call was aborted'));
    const controller = new AbortController();
    calls.set(call, controller);
    const error = await destinations[context.destination].sink
      .write(events, { ...context, signal: controller.signal })
      .catch(({ name, message, retryAfterMs }) => ({ name, message, retryAfterMs }));
    calls.delete(call);
    child.send({ call, error }, () => {});
  });
  await Promise.race([
    started.opened,
    exited.then(() => Promise.reject(new Error('The relay ended'))),
  ]);
  return { logs, stop: () => (child.kill('SIGTERM'), exited) };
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
