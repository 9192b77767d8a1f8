import { SHORTEST_SECRET } from '#clients';
import { formatPath, type Path } from '#core';
import { invalidConfig, resolveSetting, type Setting, signatureOf } from '#core/config';
import { isPlainObject } from '#core/json';
import { HEADER_VALUE, headerNameProblem } from './options.js';

export type Headers = Record<string, string>;

const NO_SECRETS = ['content-type', 'accept', 'user-agent'];

export function fixedHeaders(given: Readonly<Record<string, Setting>>, path: Path): Headers {
  return Object.fromEntries(
    Object.entries(given).map(([name, value]) => [
      name.toLowerCase(),
      resolveSetting(value, HEADER_VALUE, [...path, name]),
    ]),
  );
}

/** What the user's function returned. It takes no `{ env }`, which could come from a payload. */
export function computedHeaders(given: unknown, path: Path): Headers {
  if (!isPlainObject(given)) {
    throw invalidConfig(`${formatPath(path)} must return an object of names and values`);
  }
  const entries = Object.entries(given)
    .filter(([, value]) => value !== undefined && value !== null)
    .map(([name, value]) => {
      const problem = headerNameProblem(name);
      if (!problem && typeof value === 'string') return [name.toLowerCase(), carried(value)];
      throw invalidConfig(
        `${formatPath([...path, name])} ${problem ?? 'must be text when a function returns it'}`,
      );
    });
  return Object.fromEntries(entries) as Headers;
}

/** A token must arrive unchanged, so only text that a header cannot hold is encoded. */
function carried(text: string): string {
  // Through bytes, as half a surrogate pair has no encoding.
  return HEADER_VALUE.test(text) ? text : encodeURIComponent(Buffer.from(text).toString());
}

/** Each value, with and without a scheme such as `Bearer`, and as a JSON answer would repeat it. */
export function secretsOf(headers: Headers): string[] {
  const forms = Object.entries(headers)
    .filter(([name]) => !NO_SECRETS.includes(name))
    .flatMap(([, value]) => [value, value.slice(value.indexOf(' ') + 1)])
    .filter((value) => value.length >= SHORTEST_SECRET)
    .flatMap((value) => [value, JSON.stringify(value).slice(1, -1)]);
  return [...new Set(forms)].sort((one, other) => other.length - one.length);
}

/** The headers of Standard Webhooks, with a signature for each secret, given in base64. */
export function signedHeaders(
  id: string,
  body: string | Buffer,
  secrets: readonly string[],
): Headers {
  const timestamp = String(Math.floor(Date.now() / 1000));
  const signatures = secrets.map((secret) => signatureOf(secret, id, timestamp, body));
  return {
    'webhook-id': id,
    'webhook-timestamp': timestamp,
    ...(signatures.length > 0 && { 'webhook-signature': signatures.join(' ') }),
  };
}
