import { migrate, startRelay } from 'ferrybox/relay';
import 'ferrybox/sinks/postgres';

export const logTo = (url) => ({ sink: 'postgres', url, table: 'copies' });

export const several = (count, destination, prefix = 'd') =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`${prefix}${n}`, destination(n)]));

/** Logs of every event, each in a table of its own. */
export const logsTo = (url, count) =>
  several(count, (n) => ({ ...logTo(url), table: n ? `copies_${n}` : 'copies' }));

/** Registering needs no working address. */
export const setUp = (sourceUrl, destinations = { main: logTo(sourceUrl) }) =>
  migrate({ database: sourceUrl, destinations, logLevel: 'error' });

export const append = (client, { id, type, key, payload }) =>
  client.query('select outbox.append($1, $2, $3, id => $4)', [type, key, payload, id]);

/** Each chooses every event, so that the store has the same work. */
export const RULES = {
  none: {},
  'where and omit': { where: { payload: { currency: 'EUR' } }, omit: ['payload.customer'] },
  'filter and transform': {
    filter: ({ payload }) => payload.total > 0,
    transform: ({ payload }) => ({ ...payload, cents: payload.total * 100 }),
  },
};

export const counts = { lostLeases: 0 };

const note = (_, message) => void (message.includes('lease ran out') && counts.lostLeases++);
const logger = { debug() {}, info() {}, warn: note, error: note };

/** On default settings. */
export async function start({
  sourceUrl,
  targetUrl,
  rule = 'none',
  destinations = { main: { ...logTo(targetUrl), ...RULES[rule] } },
  outboxes,
  http,
}) {
  const source = outboxes ? { outboxes } : { database: sourceUrl };
  const relay = await startRelay({ ...source, destinations, http, logger });
  return () => relay.stop();
}
