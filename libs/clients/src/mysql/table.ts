import { errnoOf } from './classify.js';
import type { Session } from './session.js';

/** For each column, the event's column or the path that fills it. */
export type Sources = Readonly<Record<string, string>>;

// Bytes, because a text column either ignores case or trailing spaces, or is too long to index.
export const KEY_TYPE = 'varbinary(1024)';

export function quoteName(name: string): string {
  return `\`${name.replaceAll('`', '``')}\``;
}

export function quoteTable(table: string): string {
  return table.split('.').map(quoteName).join('.');
}

/** Its database is null if that is the session's. */
export function splitTable(table: string): [database: string | null, name: string] {
  const [name = '', database = null] = table.split('.').reverse();
  return [database, name];
}

export function isMissingTable(error: unknown): boolean {
  return errnoOf(error) === 1146;
}

export async function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) => {
    if (isMissingTable(error)) return undefined;
    throw error;
  });
}

/** Creates a table unless it is there. "if not exists" settles a race, but alone needs more rights. */
export async function createTable(session: Session, table: string, columns: string): Promise<void> {
  try {
    await session.run(`select 1 from ${quoteTable(table)} limit 0`);
  } catch (error) {
    if (!isMissingTable(error)) throw error;
    await session.run(
      `create table if not exists ${quoteTable(table)} (${columns})
       engine = InnoDB row_format = dynamic character set utf8mb4 collate utf8mb4_bin`,
    );
  }
}
