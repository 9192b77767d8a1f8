// Each kind of store, with the means to damage it as another client would. Key `k<n>` has the payload `{ id: n, city }`.
import { createHash, randomUUID } from 'node:crypto';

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

export function opensearchStore({ ask, search, place }, mode) {
  const { options, stored, empty } = place(mode);
  const marks = `${options.index}_ferrybox`;
  const all = async (index) => (await search(index)).map((hit) => JSON.parse(hit));
  const of = async (n) => (await all(stored)).filter(({ _source }) => _source.key === `k${n}`);
  const put = (index, id, source) => ask('PUT', `${index}/_doc/${encodeURIComponent(id)}`, source);
  const drop = (index, id) => ask('DELETE', `${index}/_doc/${encodeURIComponent(id)}`);
  async function set(n, fields) {
    for (const { _id, _source } of await of(n)) await put(stored, _id, { ..._source, ...fields });
  }
  return {
    options: { sink: 'opensearch', ...options },
    remove: async (n) => Promise.all((await of(n)).map(({ _id }) => drop(stored, _id))),
    alter: (n) => set(n, { payload: { city: 'Wrong' } }),
    async add(n) {
      const [old] = await of(n);
      await put(stored, `k${n}`, { ...old?._source, key: `k${n}`, tombstone: false, payload: {} });
    },
    setVersion: (n, version) => set(n, { key_version: String(version) }),
    forgetVersion: (n) => set(n, { key_version: undefined }),
    drop: () => ask('DELETE', stored),
    empty,
    async backUp() {
      const dumps = { [stored]: await all(stored), [marks]: await all(marks) };
      return async () => {
        for (const [index, dump] of Object.entries(dumps)) {
          for (const { _id } of await all(index)) await drop(index, _id);
          for (const { _id, _source } of dump) await put(index, _id, _source);
        }
      };
    },
    downgrade: () => ask('DELETE', marks),
    exists: () =>
      ask('GET', stored).then(
        () => true,
        () => false,
      ),
    text: async () =>
      JSON.stringify((await all(options.index)).map(({ _source }) => _source.payload)),
  };
}

export function meilisearchStore({ ask, place }) {
  const { options, empty, read } = place();
  const [data, ledger] = [`indexes/${options.index}`, `indexes/${options.index}_ferrybox`];
  const all = async (index) => (await ask('GET', `${index}/documents?limit=1000`)).results;
  const entry = (n) => createHash('sha256').update(`k${n}`).digest('hex').slice(0, 32);
  const set = (n, fields) => ask('PUT', `${data}/documents`, [{ id: `k${n}`, ...fields }]);
  return {
    options: { sink: 'meilisearch', ...options },
    remove: (n) => ask('DELETE', `${data}/documents/k${n}`),
    alter: (n) => set(n, { payload: { city: 'Wrong' } }),
    add: (n) => set(n, { key: `k${n}`, payload: {} }),
    async setVersion(n, version) {
      const found = await ask('GET', `${ledger}/documents/${entry(n)}`);
      await ask('PUT', `${ledger}/documents`, [
        { ...found, version: found.version.replace(/^\d+/, version) },
      ]);
    },
    forgetVersion: (n) => ask('DELETE', `${ledger}/documents/${entry(n)}`),
    drop: () => Promise.all([data, ledger].map((index) => ask('DELETE', index))),
    empty,
    async backUp() {
      const dumps = { [data]: await all(data), [ledger]: await all(ledger) };
      return async () => {
        for (const [index, dump] of Object.entries(dumps)) {
          await ask('DELETE', `${index}/documents`);
          await ask(
            'POST',
            `${index}/documents`,
            dump.filter(({ kind }) => !kind),
          );
        }
      };
    },
    async downgrade() {
      const marks = (await all(ledger)).filter(({ mark }) => mark).map(({ id }) => id);
      await ask('POST', `${ledger}/documents/delete-batch`, marks);
    },
    exists: async () => (await ask('GET', data)) !== null,
    text: async () => (await read()).map(({ payloadJson }) => payloadJson).join(),
  };
}
