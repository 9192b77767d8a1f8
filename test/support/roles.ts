import { defer } from './cleanup.js';
import { emptyDatabase, onServer, uniqueName } from './database.js';

/** An empty database with ordinary roles, of which only `owner` may create anything. */
export async function withRoles(others = ['writer', 'relay']) {
  const names: any = Object.fromEntries(['owner', ...others].map((role) => [role, uniqueName()]));
  for (const name of Object.values(names)) {
    await onServer(`create role ${name} login password 'secret'`);
    defer(() => onServer(`drop role ${name}`));
  }
  const db = await emptyDatabase();
  await db.rows(`grant create on database ${db.name} to ${names.owner}`);
  const urlOf = (username) => Object.assign(new URL(db.url), { username, password: 'secret' }).href;
  const urls: any = Object.fromEntries(
    Object.entries(names).map(([role, name]) => [role, urlOf(name)]),
  );
  return { db, names, urls };
}
