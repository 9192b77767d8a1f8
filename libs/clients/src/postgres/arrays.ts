// Array parameters for large batches. pg's own encoding escapes and copies every element.

const TEXT_OID = 25;
const HEADER_BYTES = 20;

/** For values that need no quotes, such as numbers, UUIDs and ISO times. Never for users' text. */
export function plainArray(values: readonly (string | number | boolean)[]): string {
  return `{${values.join(',')}}`;
}

/** A `text[]` in PostgreSQL's binary format, where each element has its length and needs no escapes. */
export function textArray(values: readonly (string | null)[]): Buffer {
  let size = HEADER_BYTES;
  for (const value of values) size += 4 + (value === null ? 0 : Buffer.byteLength(value));
  const buffer = Buffer.allocUnsafe(size);

  let end = 0;
  // Dimensions, whether it may hold nulls, the elements' type, their number, and the first index.
  for (const field of [1, 1, TEXT_OID, values.length, 1]) end = buffer.writeInt32BE(field, end);
  for (const value of values) {
    const bytes = value === null ? 0 : buffer.write(value, end + 4);
    end = buffer.writeInt32BE(value === null ? -1 : bytes, end) + bytes;
  }
  return buffer;
}
