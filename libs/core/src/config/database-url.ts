import type { Setting } from './setting.js';

/** The password, and optionally the user name, for a new database connection. */
export interface Credentials {
  /** Default: the user in the URL. */
  readonly username?: string | undefined;
  readonly password: string;
}

/**
 * A function that returns the credentials for each new connection.
 *
 * `url` has its variable read and `{outbox}` filled in. `signal` is aborted when the answer would come
 * too late.
 */
export type CredentialsProvider = (asked: {
  readonly url: string;
  readonly signal: AbortSignal;
}) => Credentials | Promise<Credentials>;

interface WithCredentials<Url> {
  readonly url: Url;
  /** Is asked for each new connection. */
  readonly credentials: CredentialsProvider;
}

/** A database's URL, alone or with a function that gives its credentials. */
export type DatabaseSetting = Setting | WithCredentials<Setting>;

/** A `DatabaseSetting` that has been read. Connect to it through `logIn()` in `#clients`. */
export type DatabaseUrl = string | WithCredentials<string>;

/** Where a setting leads, without the function. Any other option comes back as it is. */
export function bareUrl<Url>(given: Url | WithCredentials<Url>): Url {
  const { url, credentials } = Object(given) as WithCredentials<Url>;
  return typeof credentials === 'function' ? url : (given as Url);
}

const numbers = new WeakMap<CredentialsProvider, number>();
let numbered = 0;

/**
 * Text that is the same only for the same place and login, within this process. Two functions may give
 * different roles, so they never count as one. `spell` can make two spellings of a URL the same.
 */
export function loginKey(given: DatabaseUrl, spell = (url: string): string => url): string {
  if (typeof given === 'string') return spell(given);
  if (!numbers.has(given.credentials)) numbers.set(given.credentials, ++numbered);
  return `${numbers.get(given.credentials)} ${spell(given.url)}`;
}
