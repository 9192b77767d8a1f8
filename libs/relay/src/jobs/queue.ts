import { setTimeout as sleep } from 'node:timers/promises';
import type { Pool } from 'pg';
import { jobSchema } from '#core';
import type { Config } from '#core/config';
import type { Session } from '#store';
import { grantJobQueue } from '#store/delivering';
import { migrateQueue } from './graphile.js';
import { queuePoolOf } from './pool.js';

const INSTALL_ATTEMPTS = 3;

/** Creates or upgrades the job queue's schema, and grants it. If that is up to date, it only reads. */
export async function installQueue(config: Config, outbox: Session): Promise<void> {
  const { schema } = outbox;
  const connections = queuePoolOf(config, 1);
  try {
    const found = await connections.pool.query('select from pg_namespace where nspname = $1', [
      jobSchema(schema),
    ]);
    for (let attempt = 1; ; attempt++) {
      try {
        await migrateQueue(connections.pool, schema);
        break;
      } catch (error) {
        // Other processes may be installing it at the same moment.
        if (attempt === INSTALL_ATTEMPTS) throw error;
        await sleep(100 + Math.random() * 400);
      }
    }
    // Default privileges may have opened the new schema to everyone.
    if (found.rows.length === 0) await closeSchema(connections.pool, schema);
    await grantJobQueue(outbox);
  } finally {
    await connections.close();
  }
}

async function closeSchema(pool: Pool, schema: string): Promise<void> {
  const { rows } = await pool.query<{ role: string }>(
    `select distinct case when grantee = 0 then 'public' else grantee::regrole::text end as role
     from pg_default_acl, aclexplode(defaclacl)
     where defaclobjtype = 'n' and defaclrole = quote_ident(current_user)::regrole and grantee <> defaclrole`,
  );
  for (const { role } of rows)
    await pool.query(`revoke all on schema "${jobSchema(schema)}" from ${role}`);
}
