import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { MongoClient } from 'mongodb';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { defer } from '../../support/cleanup.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';
import { eventually } from '../../support/wait.js';

export const programs = {
  mongod: findProgram('mongod', 'mongodb'),
  openssl: findProgram('openssl'),
};

/** The JSON text of a value as the driver reads it, with every digit. */
function toJson(value) {
  if (Array.isArray(value)) return `[${value.map(toJson).join()}]`;
  if (typeof value === 'bigint' || value?.constructor?.name === 'Decimal128') return String(value);
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  return `{${Object.entries(value).map(([name, item]) => `${JSON.stringify(name)}:${toJson(item)}`)}}`;
}

/** A standalone server that wants a password, and speaks TLS to a client that does. */
export async function startMongodb() {
  const home = serverFolder('mongodb');
  const port = await freePort();
  const file = (name) => join(home, name);
  mkdirSync(file('data'));
  const certificate =
    'req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=mongodb -addext subjectAltName=IP:127.0.0.1';
  await promisify(execFile)(programs.openssl, certificate.split(' '), { cwd: home });
  const ca = readFileSync(file('cert.pem'), 'utf8');
  writeFileSync(file('both.pem'), ca + readFileSync(file('key.pem'), 'utf8'));

  const url = `mongodb://root:root-of-the-tests@127.0.0.1:${port}/shop?authSource=admin`;

  /** On a client of its own, so that it works after a restart. */
  async function withDb(work, address = url) {
    const client = new MongoClient(address, {
      useBigInt64: true,
      serverSelectionTimeoutMS: 30_000,
    });
    try {
      return await work(client.db(), client.db('admin'));
    } finally {
      await client.close();
    }
  }

  const daemon = await startDaemon({
    command: programs.mongod,
    args: [
      ...['--dbpath', file('data'), '--bind_ip', '127.0.0.1', '--port', String(port)],
      ...['--nounixsocket', '--auth', '--quiet', '--wiredTigerCacheSizeGB', '0.25'],
      ...['--tlsMode', 'allowTLS', '--tlsCertificateKeyFile', file('both.pem')],
      ...['--tlsCAFile', file('cert.pem'), '--tlsAllowConnectionsWithoutCertificates'],
      ...['--setParameter', 'enableTestCommands=1'],
      ...['--setParameter', 'diagnosticDataCollectionEnabled=false'],
    ],
    home,
    async ready() {
      const client = new MongoClient(`mongodb://127.0.0.1:${port}`, {
        serverSelectionTimeoutMS: 300,
      });
      await client.connect().finally(() => client.close());
    },
  });
  // The first user may be created from loopback without a password.
  await withDb(
    (_, admin) =>
      admin.command({
        createUser: 'root',
        pwd: 'root-of-the-tests',
        roles: ['root'],
        writeConcern: { j: true },
      }),
    `mongodb://127.0.0.1:${port}`,
  );

  let places = 0;
  return {
    url,
    ca,
    withDb,
    stop: daemon.stop,
    start: daemon.start,
    remove: daemon.remove,

    /** The sink creates the collection. */
    async place(mode: 'log' | 'mirror' = 'log') {
      const collection = `copies_${++places}`;
      const stored = mode === 'log' ? collection : `${collection}_versions`;
      return {
        options: { url, collection, mode },
        read: async () =>
          (await withDb((db) => db.collection(collection).find().toArray())).map((document) => ({
            key: document.key,
            keyVersion: document.key_version === null ? null : String(document.key_version),
            payloadJson: toJson(document.payload),
            ...(mode === 'log' && {
              id: document._id,
              type: document.type,
              tombstone: document.tombstone,
            }),
          })),
        empty: () => withDb((db) => db.collection(stored).deleteMany()),
      };
    },
  };
}

/** A member that waits for its replica set to be initiated. `admin` stays connected to it. */
async function startMember(set) {
  const home = serverFolder('mongodb');
  const host = `127.0.0.1:${await freePort()}`;
  const client = new MongoClient(`mongodb://${host}/shop?directConnection=true`);
  const daemon = await startDaemon({
    command: programs.mongod,
    args: [
      ...['--dbpath', home, '--bind_ip', '127.0.0.1', '--port', host.split(':')[1]],
      ...['--nounixsocket', '--quiet', '--wiredTigerCacheSizeGB', '0.25', '--replSet', set],
    ],
    home,
    ready: () => client.connect(),
  });
  return {
    host,
    admin: client.db('admin'),
    db: client.db(),
    remove: () => client.close().finally(daemon.remove),
  };
}

/** A replica set of one member. */
export async function startReplicaSet() {
  const member = await startMember('one');
  const { host, admin } = member;
  await admin.command({ replSetInitiate: { _id: 'one', members: [{ _id: 0, host }] } });
  return { ...member, url: `mongodb://${host}/shop?replicaSet=one` };
}

/** The primary and the secondary of the replica set `pair`, until the test ends. */
export async function startReplicaPair() {
  const pair = await Promise.all([startMember('pair'), startMember('pair')]);
  for (const { remove } of pair) defer(remove);
  const members = pair.map(({ host }, _id) => ({ _id, host }));
  await pair[0].admin.command({ replSetInitiate: { _id: 'pair', members } });
  await eventually(async () => {
    const [first, second] = await Promise.all(pair.map(({ admin }) => admin.command({ hello: 1 })));
    expect(second.secondary).toBe(true);
    // Sooner than the first election, which waits ten seconds.
    if (!first.isWritablePrimary) await pair[0].admin.command({ replSetStepUp: 1 });
  }, 60_000);
  return pair;
}
