import { z } from 'zod';
import type { Logger } from '#core';
import { loggerOption, type OptionsOf } from '#core/config';
import type { DataLayer, TransactionOf } from '#core/writer';
import type { Inbox, InboxHandler } from '../inbox.js';

const milliseconds = z.int().min(1).max(86_400_000);

const tuning = {
  /** Events that are handled at once, each on a database connection. They never share a key. Default 4. */
  concurrency: z.int().min(1).max(1000).default(4),
  /** The wait before a failed event is tried again. It doubles from 1 second to 10 minutes by default. */
  backoff: z
    .strictObject({ initialMs: milliseconds.default(1000), maxMs: milliseconds.default(600_000) })
    .prefault({}),
  /** How long `stop()` waits for running handlers. Default 10,000. */
  shutdownTimeoutMs: milliseconds.default(10_000),
};

/** What every broker's consumer takes. */
export const consumerFields = {
  inbox: z
    .custom<Inbox<DataLayer>>((inbox) => 'home' in Object(inbox), 'must be an Inbox')
    .refine(
      (inbox) => !inbox.home.signed,
      "has a secret, so it takes only webhooks. Make another without one for a broker's messages",
    ),
  handlers: z.array(z.custom<InboxHandler<unknown>>()).min(1, 'must list at least one handler'),
  ...tuning,
  logger: loggerOption,
};

export type ConsumerSettings = z.output<z.ZodObject<typeof consumerFields>>;

export interface ConsumerOptions<Db extends DataLayer = DataLayer> extends OptionsOf<
  typeof tuning
> {
  inbox: Inbox<Db>;
  /** Made by `inbox.handler()`, one for each type. */
  handlers: readonly InboxHandler<TransactionOf<Db>>[];
  /** Default: lines of JSON on standard output. */
  logger?: Logger;
}
