import { unescape } from 'node:querystring';
import { z } from 'zod';
import { formatPath, type Path } from '#core';
import { type DatabaseRule, invalidConfig, secretsIn } from '#core/config';

// Not URL, which cannot read a list of hosts.
const ADDRESS =
  /^mongodb(?:\+srv)?:\/\/(?:([^:/@]*)(?::([^/@]*))?@)?[^/?@]+(?:\/([^?]*))?(?:\?.*)?$/;

export const MONGODB_URL: DatabaseRule = {
  logsIn: true,
  test: (url) => ADDRESS.test(url),
  wanted: 'a URL such as mongodb://user:password@host:27017/database',
};

/** Each as it is written in the URL, and empty if it has none. */
export function partsOf(url: string): { username: string; password: string; database: string } {
  const [, username = '', password = '', database = ''] = ADDRESS.exec(url) ?? [];
  return { username, password, database };
}

export const NO_DATABASE = 'is needed, as the URL names none. Set it, or end the URL with /name';

export const databaseName = z
  .string()
  .regex(/^[^/\\. "$\0]{1,63}$/, 'must have 1 to 63 characters, with no space and none of /\\."$');

export const collectionName = z.string().refine(
  // With the database and a mirror's suffix, that stays within the 255 bytes of a namespace.
  (name) => /^(?!system\.|\.)[^$\0]+$/.test(name) && Buffer.byteLength(name) <= 160,
  'must have 1 to 160 bytes and no "$", and not begin with "." or "system."',
);

/** The one that is given, or else the URL's. */
export function databaseOf(url: string, given: string | undefined, path: Path): string {
  const name = given ?? unescape(partsOf(url).database);
  if (name === '') throw invalidConfig(`${formatPath([...path, 'database'])}: ${NO_DATABASE}`);
  return name;
}

/** secretsIn() reads a URL with one host. */
export const mongodbSecrets = (url: string): string[] =>
  secretsIn(`mongodb://user:${partsOf(url).password}@host`);
