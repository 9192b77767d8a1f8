import { formatPath, type Path } from '#core';
import { invalidConfig, bareUrl, type DatabaseRule, type DatabaseUrl } from '#core/config';
import { isTlsOption } from '../client-options.js';

/** node-redis lets only the URL turn TLS on, and without that ignores every option for it. */
export function checkRedisTls(
  url: DatabaseUrl,
  client: Readonly<Record<string, unknown>>,
  path: Path,
): void {
  const refuse = (at: readonly string[], problem: string): Error =>
    invalidConfig(`${formatPath([...path, ...at])}: ${problem}`);
  const stray = Object.keys(client).find(isTlsOption);
  if (stray !== undefined) {
    throw refuse(
      [stray],
      'is not an option of node-redis. For TLS, start the url with rediss:// and put its options in client.socket',
    );
  }
  const { tls, ...socket } = Object(client.socket) as Record<string, unknown>;
  const hasTls = bareUrl(url).startsWith('rediss:');
  if (tls !== undefined && tls !== hasTls)
    throw refuse(
      ['socket', 'tls'],
      'differs from the url. Remove it, and start the url with rediss:// for TLS',
    );
  const idle = hasTls ? undefined : Object.keys(socket).find(isTlsOption);
  if (idle !== undefined)
    throw refuse(
      ['socket', idle],
      'is for TLS, which the url does not turn on. Start the url with rediss://',
    );
}

export const REDIS_URL: DatabaseRule = {
  logsIn: true,
  test: (url) => /^rediss?:\/\/[^/?#]+(\/\d*)?$/.test(url) && URL.canParse(url),
  wanted:
    'a URL such as redis://user:password@host:6379/0, or rediss:// for TLS, with no parameters',
};
