import { unescape } from 'node:querystring';
import type { NodeConnectionOptions } from '@nats-io/transport-node';
import { secretsIn } from '#core/config/setting.js';
import { CONNECT_TIMEOUT_MS } from '../link.js';

/** The client reads only the host and port of a URL: it ignores credentials, and `tls://` too. */
export function readAddress(
  address: string,
  client: NodeConnectionOptions,
): { options: NodeConnectionOptions; secrets: string[] } {
  const urls = address.split(',').map((url) => new URL(url));
  const { username = '', password = '' } = urls.find((url) => url.username !== '') ?? {};
  const token = password === '' ? unescape(username) : '';

  const options: NodeConnectionOptions = {
    name: 'ferrybox',
    // A silent server must leave time to try a second one.
    timeout: CONNECT_TIMEOUT_MS / Math.min(urls.length, 2),
    noAsyncTraces: true,
    ...(token && { token }),
    ...(password && { user: unescape(username), pass: unescape(password) }),
    ...client,
    servers: urls.map(({ host }) => host),
    reconnect: false,
  };
  if (urls.some(({ protocol }) => protocol === 'tls:')) options.tls = { ...client.tls };

  const secrets = urls.flatMap(({ href }) => secretsIn(href));
  // A short one would also blank out ordinary words.
  return { options, secrets: token.length < 10 ? secrets : [...secrets, token] };
}
