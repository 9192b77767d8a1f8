import { z } from 'zod';
import { LIMITS } from '#core';
import { type OptionsOf, webhookSecrets } from '#core/config';
import { DATA_LAYER_RULE, type DataLayer, isDataLayer } from '#core/writer';

// The name goes into SQL as text.
export const tableOption = z
  .string()
  .regex(
    /^([a-z_][a-z0-9_]{0,49}\.)?[a-z_][a-z0-9_]{0,49}$/,
    'must be "name" or "schema.name", each 1 to 50 lower-case letters, digits and underscores',
  )
  .default('ferrybox_inbox');

const CONSUMER =
  'must be 1 to 63 letters, digits, dots, hyphens and underscores, such as "billing"';

const fields = {
  db: z.custom<DataLayer>(isDataLayer, DATA_LAYER_RULE),
  /** Each consumer handles an event once. Under a new name, every repeat is new again. */
  consumer: z.string(CONSUMER).regex(/^[\w.-]{1,63}$/, CONSUMER),
  /** With it, the inbox takes only webhooks that one of these has signed. */
  secret: webhookSecrets,
  /** How far a webhook's timestamp may be from this machine's clock. Default 300. */
  toleranceSeconds: z.int().min(1).default(300),
  /** Default 5 MiB, which holds the largest event that an outbox takes. */
  maxBytes: z
    .int()
    .min(1)
    .default(LIMITS.payloadBytes + 1024 * 1024),
  /** What becomes of a type that has no handler. Default `"retry"`. */
  unhandled: z.enum(['retry', 'ignore']).default('retry'),
  /** Default `ferrybox_inbox`. */
  table: tableOption,
  /** Defaults to the server's setting. */
  isolationLevel: z.enum(['read committed', 'repeatable read', 'serializable']).optional(),
};

export const inboxOptions = z.strictObject(fields);

/** The options of `new Inbox()`. */
export interface InboxOptions<Db extends DataLayer = DataLayer> extends OptionsOf<typeof fields> {
  /** The receiver's own database, in any supported data layer. Handlers get that layer's transaction. */
  db: Db;
}
