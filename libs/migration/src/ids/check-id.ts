import { z } from 'zod';
import { invalidRequest, LIMITS, quote, STORABLE_TEXT } from '#core';

/** An id of either side. A number stands for its digits. */
export type Id = string | number | bigint;

export const ID_RULE = `text of 1 to ${LIMITS.keyBytes} bytes without NUL, or a whole number`;

export const ENTITY_NAME = /^[A-Za-z][\w.-]{0,62}$/;
export const ENTITY_NAME_RULE =
  'must be 1 to 63 letters, digits, dots, hyphens and underscores, starting with a letter';
export const entityName = z.string().regex(ENTITY_NAME, ENTITY_NAME_RULE);

/** The id as the map keeps it, if it can be one. */
export function idText(id: unknown): string | undefined {
  if (typeof id === 'bigint' || Number.isSafeInteger(id)) return String(id);
  const fits =
    typeof id === 'string' && STORABLE_TEXT.test(id) && Buffer.byteLength(id) <= LIMITS.keyBytes;
  return fits ? id : undefined;
}

export function checkId(id: unknown): string {
  const text = idText(id);
  if (text !== undefined) return text;
  const given = typeof id === 'string' ? quote(id) : typeof id === 'number' ? id : typeof id;
  throw invalidRequest(`An id must be ${ID_RULE}, but got ${given}.`);
}
