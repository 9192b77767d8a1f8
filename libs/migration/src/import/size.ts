import { LIMITS } from '#core';

/** What a batch may hold, unless it is a single row. */
export const BATCH_BYTES = LIMITS.payloadBytes;

/** About the length of a value as JSON. It stops counting past a batch, so a cycle does no harm. */
export function sizeOf(root: unknown): number {
  const pending = [root];
  let size = 0;
  while (pending.length > 0 && size <= BATCH_BYTES) {
    const value = pending.pop();
    if (typeof value === 'string') size += value.length;
    else if (ArrayBuffer.isView(value)) size += value.byteLength;
    else if (typeof value === 'object' && value !== null) {
      for (const item of Object.values(value)) {
        size += 16;
        pending.push(item);
      }
    }
  }
  return size;
}
