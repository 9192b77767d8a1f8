// Each kind of store, with the means to damage it as another client would. Key `k<n>` has the payload `{ id: n, city }`.
import { randomUUID } from 'node:crypto';

const COLUMNS = { id: 'payload.id', city: 'payload.city', at: 'occurred_at' };

function sqlStore(run, options, mode, definition) {
  const { table } = options;
  const mapped = mode === 'mirror with columns';
  const tables = [table, ...(mode === 'log' ? [] : [`${table}_versions`]), `${table}_mark`];
  const row = (n) => (mapped ? `id = ${n}` : `"key" = 'k${n}'`);
  const inserts = {
    log: (n) =>
      `values (99999, '${randomUUID()}', 'test', 1, 'k${n}', 1, '{}', '{}', false, null, now(), now())`,
    mirror: (n) => `values ('k${n}', 1, '{}')`,
  };
  return {
    options: mapped ? { ...options, columns: COLUMNS } : options,
    create: () => mapped && run(`create table ${table} ${definition}`),
    remove: (n) => run(`delete from ${table} where ${row(n)}`),
    alter: (n) =>
      run(
        `update ${table} set ${mapped ? `city = 'Wrong'` : `payload = '"Wrong"'`} where ${row(n)}`,
      ),
    add: (n) => run(`insert into ${table} ${inserts[mode]?.(n) ?? `(id) values (${n})`}`),
    setVersion: (n, version) =>
      run(`update ${table}_versions set key_version = ${version} where "key" = 'k${n}'`),
    forgetVersion: (n) => run(`delete from ${table}_versions where "key" = 'k${n}'`),
    drop: () => run(`drop table if exists ${table}, ${table}_versions`),
    empty: () => run(`truncate ${table}`),
    async backUp() {
      for (const name of tables) {
        await run(`create table ${name}_copy (like ${name})`);
        await run(`insert into ${name}_copy select * from ${name}`);
      }
      return async () => {
        for (const name of tables) {
          await run(`delete from ${name}`);
          await run(`insert into ${name} select * from ${name}_copy`);
        }
      };
    },
    async downgrade() {
      await run(`drop table ${table}_mark`);
      if (mode !== 'log') await run(`alter table ${table}_versions drop column epoch`);
    },
    exists: () =>
      run(`select 1 from ${table}`).then(
        () => true,
        () => false,
      ),
    text: async () => JSON.stringify(await run(`select * from ${table}`)),
  };
}

const keepsOf = (mode) => mode.split(' ')[0];

let tables = 0;

export function postgresStore(db, mode) {
  const options = {
    sink: 'postgres',
    url: db.url,
    table: `copies_${++tables}`,
    mode: keepsOf(mode),
  };
  return sqlStore(db.rows, options, mode, '(id int primary key, city text, at timestamptz(3))');
}

export async function mysqlStore(server, mode) {
  const { options } = await server.place(keepsOf(mode));
  const definition = '(id int primary key, city text, at datetime(3)) engine InnoDB';
  return sqlStore(server.rows, { sink: 'mysql', ...options }, mode, definition);
}

export async function mongodbStore(server, db, mode) {
  const { options } = await server.place(mode);
  const names = [options.collection, `${options.collection}_versions`];
  const stored = db.collection(names[mode === 'log' ? 0 : 1]);
  const marks = db.collection(`${options.collection}_mark`);
  const row = (n) => ({ [mode === 'log' ? 'key' : '_id']: `k${n}` });
  const set = (n, $set) => stored.updateMany(row(n), { $set });
  return {
    options: { sink: 'mongodb', ...options },
    remove: (n) => stored.deleteMany(row(n)),
    alter: (n) => set(n, { 'payload.city': 'Wrong' }),
    add: (n) =>
      stored.updateOne(row(n), { $set: { tombstone: false, payload: {} } }, { upsert: true }),
    setVersion: (n, version) => set(n, { key_version: BigInt(version) }),
    forgetVersion: (n) => stored.updateOne(row(n), { $unset: { key_version: 1 } }),
    drop: () => Promise.all(names.map((name) => db.collection(name).drop())),
    empty: () => stored.deleteMany(),
    async backUp() {
      const both = [stored, marks];
      const dumps = await Promise.all(both.map((one) => one.find().toArray()));
      return async () => {
        for (const [at, one] of both.entries()) {
          await one.drop();
          await one.insertMany(dumps[at]);
        }
      };
    },
    downgrade: () => marks.drop(),
    exists: () => db.listCollections({ name: { $in: names } }).hasNext(),
    text: async () => JSON.stringify((await stored.find().toArray()).map(({ payload }) => payload)),
  };
}

export function redisStore({ url, command }) {
  // It is no pattern.
  const prefix = `${randomUUID()}[*]\\:`;
  const versions = `ferrybox:versions:${prefix}`;
  const names = () => command('KEYS', `*${prefix.slice(0, 36)}*`);
  return {
    options: { sink: 'redis', url, mode: 'mirror', prefix },
    remove: (n) => command('DEL', `${prefix}k${n}`),
    alter: (n) => command('HSET', `${prefix}k${n}`, 'payload', '"Wrong"'),
    add: (n) => command('HSET', `${prefix}k${n}`, 'payload', '{}'),
    async setVersion(n, version) {
      const record = await command('HGET', versions, `k${n}`);
      await command('HSET', versions, `k${n}`, record.replace(/^\d+/, version));
    },
    forgetVersion: (n) => command('HDEL', versions, `k${n}`),
    drop: async () => command('DEL', ...(await names())),
    empty: async () => command('DEL', ...(await names()).filter((name) => name !== versions)),
    async backUp() {
      const dumps = [];
      for (const name of await names()) dumps.push([name, ...(await command('HGETALL', name))]);
      return async () => {
        await command('DEL', ...(await names()));
        for (const dump of dumps) await command('HSET', ...dump);
      };
    },
    async downgrade() {
      const fields = await command('HKEYS', versions);
      await command('HDEL', versions, ...fields.filter((field) => field.startsWith('\0')));
    },
    exists: async () => (await names()).length > 0,
    text: async () =>
      JSON.stringify(await Promise.all((await names()).map((name) => command('HGETALL', name)))),
  };
}
