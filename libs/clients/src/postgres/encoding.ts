import { codeOf } from '#core';
import { type Database, only } from './database.js';

const areUtf8 = new WeakMap<Database, boolean>();

/** A message in a form that the database can store: unless that is in UTF-8, as ASCII with `\u` escapes. */
export async function storable(db: Database, message: string): Promise<string> {
  const escaped = message.replace(
    /[\u0080-\uffff]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  if (escaped === message) return message;
  if (!areUtf8.has(db))
    areUtf8.set(db, only(await db.query('show server_encoding')).server_encoding === 'UTF8');
  return areUtf8.get(db) ? message : escaped;
}

/** Whether a statement failed on text that cannot pass between the database's encoding and UTF-8. */
export function isEncodingError(error: unknown): boolean {
  return ['22021', '22P05'].includes(codeOf(error));
}
