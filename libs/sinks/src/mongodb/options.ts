import { z } from 'zod';
import {
  clientOptionsBut,
  collectionName,
  databaseName,
  MONGODB_URL,
  NO_DATABASE,
  partsOf,
} from '#clients';
import { bareUrl, type OptionsOf, setting } from '#core/config';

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
  database: databaseName.optional(),
  /** It is created if it is missing. For a mirror it is a view of `<collection>_versions`. */
  collection: collectionName,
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

/** The options of `mongodbSink()`. */
export type MongodbOptions = OptionsOf<typeof fields>;
