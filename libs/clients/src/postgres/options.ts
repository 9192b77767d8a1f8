import { z } from 'zod';

export const fitsIn = (bytes: number) => (name: string) =>
  /^[^\0]+$/.test(name) && Buffer.byteLength(name) <= bytes;

export const tableName = z.string().refine(
  // PostgreSQL cuts names at 63 bytes, and a mirror adds a suffix for its table of versions.
  (table) => table.split('.').length <= 2 && table.split('.').every(fitsIn(54)),
  'must be "name" or "schema.name", each of 1 to 54 bytes',
);
