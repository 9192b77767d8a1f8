import { unescape } from 'node:querystring';
import type { NodeConnectionOptions } from '@nats-io/transport-node';
import type { Path } from '#core';
import { secretsIn } from '#core/config';
import { refuseIdleTls } from '../client-options.js';
import { CONNECT_TIMEOUT_MS } from '../link.js';

const FOR_TLS = 'Start the url with tls://, and put the options for it in client.tls';

/** The client reads only the host and port of a URL: it ignores credentials, and `tls://` too. */
export function readAddress(
  address: string,
  client: NodeConnectionOptions,
  path: Path,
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
  if (!options.tls) {
    for (const { searchParams } of urls)
      refuseIdleTls(Object.fromEntries(searchParams), [...path, 'url'], FOR_TLS);
    refuseIdleTls(client, [...path, 'client'], FOR_TLS);
  }

  const secrets = urls.flatMap(({ href }) => secretsIn(href));
  // A short one would also blank out ordinary words.
  return { options, secrets: token.length < 10 ? secrets : [...secrets, token] };
}
