import { defer } from '../support/cleanup.js';
import { onServer, uniqueName } from '../support/database.js';

// The server that the tests share has fsync off, and other tests' transactions.
export const OF_SERVER = ['settings', 'transactions'];

export const causesOf = ({ findings }) => findings.map(({ cause }) => cause);

export const mentioning = (...texts) => texts.map((text) => expect.stringContaining(text));

export async function applyRemedies(db, { findings }) {
  for (const { sql = [] } of findings) for (const statement of sql) await db.rows(statement);
}

/** Call it before making the database, so that it is dropped after that. */
export async function newRole() {
  const role = uniqueName();
  await onServer(`create role ${role} login password 'secret'`);
  defer(() => onServer(`drop role ${role}`));
  return role;
}

export const as = (db, username) => ({
  url: Object.assign(new URL(db.url), { username, password: 'secret' }).href,
});
