// Real failovers and copies of a PostgreSQL server. The chaos run uses it too, so it knows nothing of Jest.
import { execFile, execFileSync } from 'node:child_process';
import { chownSync, existsSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { LocalPostgres, SERVER_USER } from '../../apps/example/dev/src/local-postgres.js';
import { findBinaries } from '../../apps/example/dev/src/postgres-binaries.js';
import { startProxy } from './proxy.js';
import { eventually } from './wait.js';

const PATIENCE_MS = 600_000;

const run = promisify(execFile);
const temporary = () => mkdtempSync(join(tmpdir(), 'ferrybox-cluster-'));
const remove = (path) => rmSync(path, { recursive: true, force: true });

function besideTheServer(...names) {
  const scratch = temporary();
  const { directory } = findBinaries(scratch);
  const found = names.map((name) => [
    name,
    existsSync(join(directory, name)) ? join(directory, name) : undefined,
  ]);
  remove(scratch);
  return Object.fromEntries(found);
}

/** For `describeWith`. The PostgreSQL that npm brings has none of them. */
export const CLUSTER_PROGRAMS = besideTheServer('pg_basebackup', 'pg_dump', 'pg_restore');

export const PG_UPGRADE = besideTheServer('pg_upgrade').pg_upgrade;

async function ask(server, sql, values?) {
  const client = new pg.Client(server.url);
  await client.on('error', () => {}).connect();
  const { rows } = await client.query(sql, values).finally(() => client.end());
  return Object.values(rows[0] ?? {})[0];
}

const until = (server, condition, values?) =>
  eventually(async () => {
    if (!(await ask(server, `select ${condition}`, values))) throw new Error(`Never: ${condition}`);
  }, PATIENCE_MS);

async function stopStreaming(server) {
  await ask(server, `alter system set primary_conninfo = ''`);
  await ask(server, 'select pg_reload_conf()');
  await until(server, 'not exists (select from pg_stat_wal_receiver)');
}

async function endRecovery(server) {
  // Its own wait polls only ten times a second.
  await ask(server, 'select pg_promote(false)');
  await until(server, 'not pg_is_in_recovery()');
}

/** The URL of the same database on another server. */
export const urlOn = (server, url) =>
  Object.assign(new URL(url), { host: new URL(server.url).host }).href;

/**
 * A primary at an address, `url`, that outlasts it. `primary.url` goes round that proxy. `defer` is
 * given the clean-ups, to run last in first out.
 */
export async function startCluster(defer, settings: Record<string, string> = { fsync: 'off' }) {
  async function startServer(fill?) {
    const home = temporary();
    // The log is kept so that a checkpoint can't take what a new standby has yet to read. A refill writes gigabytes.
    const server = new LocalPostgres(home, { wal_keep_size: '8GB', ...settings });
    const discard = async (how: 'cleanly' | 'crash' = 'crash') => {
      await server.stop(how);
      remove(home);
    };
    defer(() => discard());
    await fill?.(home);
    await server.start();
    return Object.assign(server, { discard });
  }

  const startCopy = (...flags) =>
    startServer(async (home) => {
      const { url } = cluster.primary;
      writeFileSync(join(home, 'password'), new URL(url).password, { mode: 0o600 });
      if (SERVER_USER.uid) chownSync(home, SERVER_USER.uid, SERVER_USER.gid);
      // A fault can end the backup's stream of the log, and pg_basebackup then removes what it has.
      await eventually(
        () =>
          run(
            CLUSTER_PROGRAMS.pg_basebackup,
            ['-d', url, '-D', 'data', '-c', 'fast', '--no-sync', '--no-manifest', ...flags],
            { ...SERVER_USER, cwd: home, env: { ...process.env, HOME: home } },
          ),
        PATIENCE_MS,
      );
    });

  const primary = await startServer();
  const proxy = await startProxy(primary.url);
  defer(proxy.close);

  const cluster = {
    url: proxy.url,
    /** Call its `refuse()` before a promotion to have the new primary to yourself until `restore()`. */
    proxy,
    primary,

    /** A streaming standby that has caught up. */
    async standby() {
      const server = await startCopy('-R');
      const standby = {
        server,
        async catchUp() {
          const position = await ask(cluster.primary, 'select pg_current_wal_flush_lsn()');
          await until(server, 'pg_last_wal_replay_lsn() >= $1', [position]);
        },
        /** It has all that was committed before this call, and nothing that is committed after it returns. */
        async lag() {
          await standby.catchUp();
          await stopStreaming(server);
        },
        /**
         * Ends the primary, and takes its address. A primary that ends `cleanly` first sends all
         * that it has to a standby that does not lag.
         */
        async promote(how: 'cleanly' | 'crash' = 'crash') {
          if (
            how === 'cleanly' &&
            !(await ask(server, `select current_setting('primary_conninfo') = ''`))
          )
            await until(
              server,
              `exists (select from pg_stat_wal_receiver where status = 'streaming')`,
            );
          await cluster.primary.stop(how);
          await endRecovery(server);
          await cluster.replaceWith(server);
        },
      };
      await standby.catchUp();
      return standby;
    },

    /** A second writable server with the same data, on the same timeline unless it is `promoted`. */
    async clone({ promoted = false } = {}) {
      if (!promoted) return startCopy();
      const { server, lag } = await cluster.standby();
      await lag();
      await endRecovery(server);
      return server;
    },

    /** Kills the primary, and gives its address to a clone: a restore from a backup. */
    async replaceWith(server) {
      const old = cluster.primary;
      cluster.primary = server;
      proxy.retarget(server.url);
      await old.discard();
    },
  };
  return cluster;
}

/** Copies a database into an empty one, which may be on any server. */
export async function dumpAndRestore(fromUrl, toUrl) {
  const home = temporary();
  const file = join(home, 'dump');
  try {
    await run(CLUSTER_PROGRAMS.pg_dump, ['-d', fromUrl, '-Fc', '-Z0', '--no-sync', '-f', file]);
    await run(CLUSTER_PROGRAMS.pg_restore, ['-d', toUrl, '--single-transaction', file]);
  } finally {
    remove(home);
  }
}

/** Takes the homes of two stopped servers, of which the second is new. The first then has the upgraded data. */
export function upgradeInPlace(home, newHome) {
  const [old, fresh] = [home, newHome].map((path) => join(path, 'data'));
  // pg_upgrade connects to both by a socket in this folder.
  const trust = join(home, 'trust');
  writeFileSync(trust, 'local all all trust\n');
  const options = `-c hba_file=${trust} -c fsync=off`;
  const places = ['-b', dirname(PG_UPGRADE), '-d', old, '-D', fresh];
  execFileSync(PG_UPGRADE, [...places, '-U', 'postgres', '-N', '-o', options, '-O', options], {
    ...SERVER_USER,
    cwd: home,
    stdio: 'pipe',
  });
  remove(old);
  renameSync(fresh, old);
}
