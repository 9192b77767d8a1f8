import { z } from 'zod';
import type { FerryboxError } from '../errors.js';
import { isPlainObject } from '../json/index.js';
import { quote } from '../path.js';
import { DEFAULT_SCHEMA, jobSchema, SCHEMA_NAME, SCHEMA_NAME_RULE } from '../schema-name.js';
import { isDataLayer } from '../writer/data-layers.js';
import { bareUrl } from './database-url.js';
import { type Destination, parseDestination, PLACE_OPTIONS } from './destination.js';
import { invalidConfig, type OptionsOf, parseOptions, POSTGRES_URL, setting } from './setting.js';

/** In one deployment. Each holds a lock in its database, which has room for some thousands. */
export const MOST_OUTBOXES = 1000;

// The name may become part of a URL, or of SQL, in which two hyphens begin a comment.
const OUTBOX_NAME = /^(?!.*--)[A-Za-z0-9][\w-]{0,49}$/;
const OUTBOX_NAME_RULE =
  'must be 1 to 50 letters, digits, underscores and single hyphens, starting with a letter or digit';

const PLACEHOLDER = '{outbox}';
const NAMES_SHOWN = 10;

export const sourceFields = {
  /** The source database. Default `{ env: "DATABASE_URL" }`. */
  database: setting(POSTGRES_URL).default({ env: 'DATABASE_URL' }),
  schema: z.string().regex(SCHEMA_NAME, SCHEMA_NAME_RULE).default(DEFAULT_SCHEMA),
};

export const destinationsField = z
  .record(z.string(), z.record(z.string(), z.unknown()))
  .default({});

const fields = {
  ...sourceFields,
  /** Options that replace those of a destination, for this outbox alone. */
  destinations: destinationsField,
};

export const outboxEntry = z.strictObject(fields);

/** The options of one outbox in `outboxes`. */
export type OutboxEntry = OptionsOf<typeof fields>;
export type CheckedEntry = z.output<typeof outboxEntry>;

export function parseEntry(name: unknown, entry: unknown): CheckedEntry {
  if (typeof name !== 'string') throw invalidConfig("an outbox's name must be text");
  if (!OUTBOX_NAME.test(name))
    throw invalidConfig(`the outbox name ${quote(name)} ${OUTBOX_NAME_RULE}`);
  return parseOptions(outboxEntry, entry, ['outboxes', name]);
}

/** The schemas that an outbox fills, as text that is the same for two spellings of one database. */
function placesOf({ database, schema }: CheckedEntry): string[] {
  const url = bareUrl(database);
  let address = typeof url === 'string' ? url : (process.env[url.env] ?? '');
  // Variables that are empty or hold a placeholder lead nowhere, and not to the same place.
  if (typeof url !== 'string' && !POSTGRES_URL.test(address)) address = url.env;
  if (URL.canParse(address)) {
    // A pooler may choose the database by the user.
    const { username, hostname, port, pathname, searchParams } = new URL(address);
    const socket = [searchParams.get('host'), searchParams.get('port')];
    address = String([username, hostname.toLowerCase(), port || '5432', pathname, socket]);
  }
  return [schema, jobSchema(schema)].map((one) => `${one} ${address}`);
}

/** Checks the outboxes together. Under two names, one outbox would give its events to both tenants. */
export function refuseOverlap(entries: ReadonlyMap<string, CheckedEntry>): void {
  if (entries.size > MOST_OUTBOXES) {
    throw invalidConfig(
      `there are ${entries.size} outboxes, and the limit is ${MOST_OUTBOXES}. Divide them between two deployments`,
    );
  }
  const owners = new Map<string, string>();
  for (const [name, entry] of entries) {
    for (const place of placesOf(entry)) {
      const owner = owners.get(place);
      if (owner !== undefined) {
        throw invalidConfig(
          `the outboxes "${owner}" and "${name}" both use the schema "${place.split(' ')[0] ?? ''}" of one database. Give each a schema or a database of its own`,
        );
      }
      owners.set(place, name);
    }
  }
}

export function listOutboxes(names: readonly string[]): string {
  const more = names.length - NAMES_SHOWN;
  return (names.slice(0, NAMES_SHOWN).join(', ') || 'none') + (more > 0 ? ` and ${more} more` : '');
}

export function unknownOutbox(name: string, names: readonly string[]): FerryboxError {
  return invalidConfig(`there is no outbox ${quote(name)}. There are: ${listOutboxes(names)}`);
}

function filled(value: unknown, name: string): unknown {
  if (typeof value === 'string') return value.replaceAll(PLACEHOLDER, name);
  if (Array.isArray(value)) return value.map((item) => filled(item, name));
  // A Prisma client passes for a plain object.
  if (!isPlainObject(value) || isDataLayer(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, one]) => [key, filled(one, name)]));
}

/** Not in a URL's user or query, nor in a variable's name: all of those can lead to one place. */
const isNamed = (value: unknown): boolean =>
  typeof value === 'string' && value.replace(/:\/\/[^/]*@|\?.*/g, '').includes(PLACEHOLDER);

/** The destinations as one outbox has them, and those of them whose `tables` all bear its name. */
export function destinationsOf(
  outbox: string,
  entry: CheckedEntry,
  common: Readonly<Record<string, Record<string, unknown>>>,
): { destinations: Destination[]; ownTables: string[] } {
  const stray = Object.keys(entry.destinations).find((name) => !Object.hasOwn(common, name));
  if (stray !== undefined) {
    throw invalidConfig(
      `outboxes.${outbox} changes the destination ${quote(stray)}, which does not exist. All outboxes have the same destinations, so add it to the top-level "destinations"`,
    );
  }
  const ownTables: string[] = [];
  const destinations = Object.entries(common).map(([name, options]) => {
    const given = {
      ...options,
      ...(Object.hasOwn(entry.destinations, name) && entry.destinations[name]),
    };
    const destination = parseDestination(name, given);
    if (Array.isArray(given.tables) && given.tables.every(isNamed)) ownTables.push(name);
    // In doubt it is shared, or a repair or an erasure could take another tenant's rows for its own.
    const shared =
      given.shared === undefined && !PLACE_OPTIONS.some((place) => isNamed(bareUrl(given[place])));
    return {
      ...destination,
      shared: destination.shared || shared,
      sinkOptions: filled(destination.sinkOptions, outbox) as Record<string, unknown>,
    };
  });
  return { destinations, ownTables };
}
