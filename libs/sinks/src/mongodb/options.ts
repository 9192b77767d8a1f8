import { z } from 'zod';
import { clientOptionsBut } from '#clients';
import { bareUrl, type DatabaseRule, type OptionsOf, setting } from '#core/config';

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

/** The driver's options that would weaken a confirmation, or change how values travel. */
const RESERVED = [
  'checkKeys',
  'connectTimeoutMS',
  'fieldsAsRaw',
  'journal',
  'promoteLongs',
  'promoteValues',
  'raw',
  'readPreference',
  'serverSelectionTimeoutMS',
  'useBigInt64',
  'w',
  'writeConcern',
].map((name) => name.toLowerCase());

const fields = {
  url: setting(MONGODB_URL),
  /** Default: the one in the URL. */
  database: z
    .string()
    .regex(/^[^/\\. "$\0]{1,63}$/, 'must have 1 to 63 characters, with no space and none of /\\."$')
    .optional(),
  /** It is created if it is missing. For a mirror it is a view of `<collection>_versions`. */
  collection: z.string().refine(
    // With the database and a mirror's suffix, that stays within the 255 bytes of a namespace.
    (name) => /^(?!system\.|\.)[^$\0]+$/.test(name) && Buffer.byteLength(name) <= 160,
    'must have 1 to 160 bytes and no "$", and not begin with "." or "system."',
  ),
  /** `log` keeps one document per event, `mirror` the newest payload per key. */
  mode: z.enum(['log', 'mirror']).default('log'),
  /** Options for the driver's `MongoClient`, such as `tls` and `ca`. */
  client: clientOptionsBut((name) =>
    RESERVED.includes(name.toLowerCase()) ? 'The sink sets it' : undefined,
  ),
};

export const mongodbOptions = z.strictObject(fields).refine(
  ({ url: given, database }) => {
    const url = bareUrl(given);
    return (
      database !== undefined ||
      typeof url !== 'string' ||
      !MONGODB_URL.test(url) ||
      partsOf(url).database !== ''
    );
  },
  { path: ['database'], error: NO_DATABASE },
);

export type MongodbOptions = OptionsOf<typeof fields>;
