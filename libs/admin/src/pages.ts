import { z } from 'zod';
import { LIMITS } from '#core';
import { seq, text } from './filter.js';

export interface PageOptions {
  /** Default 50, at most 200. */
  readonly limit?: number;
  /** The `next` of the page before. */
  readonly before?: string;
}

export interface SearchOptions extends PageOptions {
  /** Returns what it has found after this long. Default: it searches to the end. */
  readonly timeoutMs?: number;
  /** Cuts payloads to so many characters. Default: whole. */
  readonly payloadChars?: number;
}

export const page = z.strictObject({
  limit: z.int().min(1).max(200).default(50),
  before: seq.optional(),
});
export const search = page.extend({
  timeoutMs: z.int().min(0).default(Infinity),
  payloadChars: z
    .int()
    .min(0)
    .max(2 ** 30)
    .optional(),
});

export const deliveriesRequest = z.strictObject({ seqs: z.array(seq).max(200) });

export const keyRequest = z.strictObject({ key: text(LIMITS.keyBytes) });
