import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import pg from 'pg';
import { LocalPostgres } from '../../apps/example/dev/src/local-postgres.js';

// Commits are durable, as by default. Times are read from the commit timestamps.
const SETTINGS = {
  shared_buffers: '1GB',
  max_wal_size: '8GB',
  // So that a relay which takes too many is measured, and does not lock the benchmark out.
  max_connections: '200',
  wal_level: 'logical',
  track_commit_timestamp: 'on',
};

export const FERRYBOX = 'contenders/ferrybox.js';

const PREWARM = `create extension if not exists pg_prewarm;
  select pg_prewarm(oid) from pg_class where relnamespace = 'outbox'::regnamespace and relkind in ('r', 'i')`;

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

/** One PostgreSQL server, with the databases and processes that a measurement makes on it. */
export async function buildStage() {
  const home = mkdtempSync(join(tmpdir(), 'ferrybox-bench-'));
  const server = new LocalPostgres(home, SETTINGS);
  const children = new Set<any>();
  // The server has a process group of its own, so Ctrl-C would leave it running.
  process.once('exit', () => {
    for (const child of children) child.kill('SIGKILL');
    void server.stop('crash');
    rmSync(home, { recursive: true, force: true, maxRetries: 10 });
  });
  await server.start();
  const admin = connect(server.url);
  let databases = 0;

  /** An empty database, or a copy of one that was closed. */
  async function database(template?) {
    const name = `bench_${++databases}`;
    await admin.rows(
      `create database ${name} template ${template?.name ?? 'template0'} strategy file_copy`,
    );
    const db = connect(Object.assign(new URL(server.url), { pathname: name }).href);
    // As warm as a database that has just been written to.
    if (template) await db.rows(PREWARM);
    const drop = async () => {
      await db.close();
      await admin.rows(`drop database ${name} with (force)`);
    };
    return { ...db, name, drop };
  }

  /** Loads a contender in a process of its own. Nothing is delivered before `start()`. */
  async function launch(module) {
    const child = fork(here('contenders/process.js'), [here(module)], { execArgv: [] });
    children.add(child);
    const died = (code) => {
      throw new Error(`${module} ended by itself (${code})`);
    };
    child.once('exit', died);
    const ask = async (message) => (child.send(message), (await once(child, 'message'))[0]);
    await once(child, 'message');
    async function kill() {
      child.off('exit', died).kill('SIGKILL');
      await once(child, 'exit');
      children.delete(child);
    }
    return {
      start: (options) => ask({ start: options }),
      /** Its processor time so far, the most memory that it has had, and the leases that it has lost. */
      usage: () => ask({}),
      stop: () => ask({ stop: true }).then(kill),
      /** Does not wait for its calls. */
      kill,
    };
  }

  /** Ferrybox, started. */
  async function relay(sourceUrl, destinations, more = {}) {
    const contender = await launch(FERRYBOX);
    await contender.start({ sourceUrl, destinations, ...more });
    return contender;
  }

  /** The processor time of all of the server's processes so far, ended ones too. Only Linux tells. */
  function serverCpuMs() {
    if (process.platform !== 'linux') return NaN;
    const [pid] = readFileSync(join(home, 'data/postmaster.pid'), 'utf8').split('\n');
    const all = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
    return all.reduce((ms, one) => ms + cpuMsOf(one, pid), 0);
  }

  return { url: server.url, admin, database, launch, relay, serverCpuMs };
}

/** Of a process and its ended children, if it is `server` or a child of that. */
function cpuMsOf(pid, server) {
  try {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
    if (pid !== server && fields[1] !== server) return 0;
    return fields.slice(11, 15).reduce((ms, ticks) => ms + Number(ticks) * 10, 0);
  } catch {
    return 0;
  }
}

function connect(url) {
  const pool = new pg.Pool({ connectionString: url, max: 20, application_name: 'bench' });
  pool.on('error', () => {});
  const rows = async (text, values?) => (await pool.query(text, values)).rows;
  return {
    url,
    pool,
    rows,
    number: async (text, values?) => Number(Object.values((await rows(text, values))[0])[0]),
    close: () => pool.ending || pool.end(),
  };
}
