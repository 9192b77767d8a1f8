// This folder is an application that follows the manual of 0.1.0. It runs unchanged on both releases.
import { defineEvent } from 'ferrybox';
import { z } from 'zod';

export const Saved = defineEvent({
  type: 'saved',
  schema: z.object({ id: z.int(), name: z.string(), price: z.number(), at: z.string() }),
  key: ({ id }) => `customer/${id}`,
});

export const Counted = defineEvent({ type: 'counted', schema: z.object({ of: z.string() }) });
