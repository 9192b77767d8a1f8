import { codeOf, describeError, untilAborted } from '#core';
import type { Credentials, DatabaseUrl } from '#core/config';
import { SHORTEST_SECRET } from './client-options.js';
import { CONNECT_TIMEOUT_MS } from './link.js';

/** A first call to STS or Vault can take several seconds. */
const ASK_MS = 20_000;

/** How long a new connection may take in all. The server's own time begins when the function has answered. */
export function connectMsOf(address: DatabaseUrl): number {
  return CONNECT_TIMEOUT_MS + (typeof address === 'string' ? 0 : ASK_MS);
}

const isText = (value: unknown): value is string =>
  typeof value === 'string' && /^[^\0]+$/.test(value);

/** Makes one connection. If the URL has a function, `connect` gets its answer, which wins over the URL's own login. */
export async function logIn<Client>(
  address: DatabaseUrl,
  connect: (url: string, credentials?: Credentials) => Promise<Client>,
  stop?: AbortSignal,
): Promise<Client> {
  if (typeof address === 'string') return connect(address);
  const credentials = checked(await ask(address, stop));
  try {
    return await connect(address.url, credentials);
  } catch (error) {
    // Those who log the error do not know this password.
    const secrets = credentials.password.length < SHORTEST_SECRET ? [] : [credentials.password];
    const safe = describeError(error, secrets);
    throw safe === describeError(error) ? error : new Error(safe);
  }
}

async function ask(
  { url, credentials }: Exclude<DatabaseUrl, string>,
  stop?: AbortSignal,
): Promise<unknown> {
  const late = new AbortController();
  const signal = stop ? AbortSignal.any([late.signal, stop]) : late.signal;
  const timer = setTimeout(() => late.abort(), ASK_MS);
  let thrown: unknown;
  try {
    return await untilAborted(signal, Promise.resolve(credentials({ url, signal })));
  } catch (error) {
    thrown = error;
  } finally {
    clearTimeout(timer);
  }
  stop?.throwIfAborted();
  if (signal.aborted)
    throw new Error(`The credentials function did not answer within ${ASK_MS} ms`);
  // Not as the cause: it may quote a token, or the answer of a secret store.
  throw new Error(
    `The credentials function threw ${kindOf(thrown)}. Its message may hold a secret, so log it in the function if you need it`,
  );
}

function kindOf(error: unknown): string {
  const { name, cause } = Object(error) as { name?: unknown; cause?: unknown };
  const code = codeOf(error) || codeOf(cause);
  const kind = typeof name === 'string' && /^[A-Za-z]{1,50}$/.test(name) ? name : 'an error';
  return /^[A-Z_]{1,40}$/.test(code) ? `${kind} (${code})` : kind;
}

function checked(answer: unknown): Credentials {
  const { username, password, user } = Object(answer) as Record<string, unknown>;
  if (isText(password) && (username === undefined ? user === undefined : isText(username)))
    return { username: username as string | undefined, password };
  throw new Error(
    'The credentials function must return { password } or { username, password }, each as text that is not empty',
  );
}
