/**
 * The size limits of an event.
 *
 * `db/functions/append.sql` enforces the same figures.
 */
export const LIMITS = Object.freeze({
  /** Measured on the JSON text as PostgreSQL prints it, with a space after each `:` and `,`. */
  payloadBytes: 4 * 1024 * 1024,
  metadataBytes: 64 * 1024,
  keyBytes: 1024,
  typeBytes: 255,
  /** Arrays and objects around any one value. */
  depth: 100,
  /** All the events of one call to `append`. */
  appendBytes: 64 * 1024 * 1024,
});

/** Not empty, and without what PostgreSQL's text cannot hold. */
export const STORABLE_TEXT = /^[^\0\p{Surrogate}]+$/u;

export const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
