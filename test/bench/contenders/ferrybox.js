import { migrate, startRelay } from 'ferrybox/relay';
import 'ferrybox/sinks/postgres';

export const logTo = (url) => ({ sink: 'postgres', url, table: 'copies' });

/** Registering needs no working address. */
export const setUp = (sourceUrl, destinations = { main: logTo(sourceUrl) }) =>
  migrate({ database: sourceUrl, destinations, logLevel: 'error' });

export const append = (client, { id, type, key, payload }) =>
  client.query('select outbox.append($1, $2, $3, id => $4)', [type, key, payload, id]);

/** On default settings. */
export async function start({ sourceUrl, targetUrl, destinations = { main: logTo(targetUrl) } }) {
  const relay = await startRelay({ database: sourceUrl, destinations, logLevel: 'silent' });
  return () => relay.stop();
}
