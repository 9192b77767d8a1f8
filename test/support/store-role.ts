import { defer } from './cleanup.js';
import { uniqueName } from './database.js';

/** The URL of a new role that may write to these tables, and create its own beside them. */
export async function writerOf(store, tables, schemas = 'public') {
  const role = uniqueName();
  await store.rows(
    `create role ${role} login password 'secret'; grant all on ${tables} to ${role}; grant all on schema ${schemas} to ${role}`,
  );
  defer(() => store.rows(`drop owned by ${role} cascade; drop role ${role}`));
  return Object.assign(new URL(store.url), { username: role, password: 'secret' }).href;
}
