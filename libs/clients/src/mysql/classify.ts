import { Misfit, Outage, Refusal } from '#core/sink';

// By number, as the client's names for them are MySQL's, and MariaDB's numbers differ from 1900 up.
const REFUSED = new Set([
  1048, // null where none is allowed
  1265, // not one of an ENUM's values, or text after a number
  1267, // a character that the column cannot hold, in a comparison
  1366, // the same in a value, or text that is no number
  3643, // a geometry in another reference system
  3819, // CHECK, in MySQL
  3988, // as 1267, in MySQL
  4025, // CHECK, in MariaDB
]);

export const DUPLICATE = 1062;
// Unique and foreign key violations, which another key's event can mend.
const CONFLICTS = new Set([DUPLICATE, 1216, 1217, 1451, 1452]);

const OUT_OF_ORDER = new Set([
  ...[1044, 1045, 1142, 1143, 1227], // rights
  ...[1046, 1049, 1054, 1146, 1364], // no such database, column or table; a column with no default
  ...[1906, 3105], // a generated column in the primary key
  ...[3, 1005, 1021, 1026, 1030, 1114, 1180, 1598], // disk
  ...[167, 1467], // AUTO_INCREMENT has run out
  ...[1037, 1041, 1226, 1461], // memory and quotas
  ...[1036, 1290, 1665, 1792, 1836], // read-only, or binlog_format is STATEMENT
  ...[1927, 4031], // the server ended the session
]);

interface ServerError extends Error {
  readonly errno?: number;
  readonly sqlState?: string;
  readonly fatal?: boolean;
}

export function errnoOf(error: unknown): number {
  return (error as ServerError | undefined)?.errno ?? 0;
}

/** The user lacks a right on a database, a table or a column. */
export function isDenied(error: unknown): boolean {
  return [1044, 1142, 1143].includes(errnoOf(error));
}

/** Tells an event that the table will never take from a server that takes none. */
export function classify(error: unknown): unknown {
  const { message, sqlState = '', fatal } = Object(error) as ServerError;
  // Class 08 is about the connection, and class 22 about a value.
  if (fatal || sqlState.startsWith('08') || OUT_OF_ORDER.has(errnoOf(error))) {
    return new Outage(message, { cause: error });
  }
  if (sqlState.startsWith('22') || REFUSED.has(errnoOf(error))) {
    return new Refusal(`${message}. Change the table to take this event, and re-drive the event.`, {
      cause: error,
    });
  }
  return CONFLICTS.has(errnoOf(error)) ? new Misfit(message, { cause: error }) : error;
}
