import { z } from 'zod';
import { collectionName, databaseName, MONGODB_URL } from '#clients';
import { setting } from '#core/config';

/** The field that a document has while the new service owns it. */
export const HANDED_OVER = 'ferryboxHandedOver';

export const fieldType = z.enum([
  'objectId',
  'date',
  'decimal',
  'long',
  'int',
  'double',
  'bool',
  'uuid',
  'binData',
  'string',
]);

export type FieldType = z.output<typeof fieldType>;

/** `json` is a document or an array. */
const statedType = z.enum([...fieldType.options, 'json']);

export type StatedType = z.output<typeof statedType>;

export const collectionOptions = z.strictObject({
  url: setting(MONGODB_URL),
  /** Default: the one in the URL. */
  database: databaseName.optional(),
  /** Its documents are known by their `_id`. */
  collection: collectionName,
  /** How the bridge writes these fields, such as `{ 'lines.price': 'decimal' }`. Default: as the documents have them. */
  types: z.record(z.string(), statedType).optional(),
});

export type CollectionOptions = z.output<typeof collectionOptions>;
