import { FerryboxError } from './errors.js';

export const DEFAULT_SCHEMA = 'outbox';

// The name goes into SQL as text, and must leave room for the suffix of the job queue's schema.
export const SCHEMA_NAME = /^(?!pg_)[a-z_][a-z0-9_]{0,49}$/;
export const SCHEMA_NAME_RULE =
  'must be 1 to 50 lower-case letters, digits and underscores, and not start with a digit or "pg_"';

export function checkSchemaName(name: unknown): string {
  if (typeof name === 'string' && SCHEMA_NAME.test(name)) return name;
  throw new FerryboxError('invalid_config', `schema ${SCHEMA_NAME_RULE}.`);
}

/** graphile-worker's schema. It holds only wake-ups, so it can be dropped and installed again. */
export function jobSchema(schema: string): string {
  return `${schema}_jobs`;
}
