import { z } from 'zod';
import { LIMITS } from '#core';
import { withRawJson } from '#core/json';
import type { ExportRow } from '#store/operating';
import { text } from '../filter.js';

export const FORMAT_VERSION = 1;

/** Room for the largest event, even after a tool has escaped all that is not ASCII. */
export const MAX_LINE_LENGTH = 16 * 1024 * 1024;

/** How much of a file is in memory, and in one transaction, at a time. */
export const CHUNK = { events: 1000, bytes: 2_000_000 };

const uuid = z.guid('must be a UUID');
const TIME = 'must be a time such as "2026-01-31T09:00:00.000000Z"';
const time = z.iso
  .datetime({ offset: true, error: TIME })
  .refine((iso) => iso >= '0001' && !/\.\d{7}/.test(iso), TIME);
const DIGITS = 'must be digits in a string, such as "1"';

export const firstLine = z.strictObject({
  ferrybox: z.literal('export'),
  version: z.literal(FORMAT_VERSION),
  /** The outbox that it was exported from, then those that were loaded into that one. */
  sources: z.array(uuid).min(1).max(1000),
  exportedAt: time,
});

export const eventLine = z.strictObject({
  id: uuid,
  type: text(LIMITS.typeBytes),
  schemaVersion: z.int32().min(1),
  key: text(LIMITS.keyBytes).nullable(),
  keyVersion: z
    .string(DIGITS)
    .regex(/^[1-9]\d{0,15}$/, DIGITS)
    .nullable(),
  tombstone: z.boolean(),
  origin: text(255).nullable(),
  occurredAt: time,
  recordedAt: time,
  deliverAt: time.nullable(),
  cancelKey: text(LIMITS.keyBytes).optional(),
  cancelledAt: time.optional(),
  metadata: z.record(z.string(), z.unknown(), 'must be an object'),
  payload: z.unknown().refine((payload) => payload !== undefined, 'is missing'),
});

export const lastLine = z.strictObject({ ferrybox: z.literal('end'), count: z.int().min(0) });

export function toLine({ metadataJson, payloadJson, ...fields }: ExportRow): string {
  return `${withRawJson(fields, { metadata: metadataJson, payload: payloadJson })}\n`;
}
