import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import mysql from 'mysql2/promise';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';

const run = promisify(execFile);
const openssl = findProgram('openssl');

/** For `startMysql()`, which starts MariaDB. */
export const programs = {
  mariadbd: findProgram('mariadbd'),
  'mariadb-install-db': findProgram('mariadb-install-db'),
  openssl,
};

/** For `startMysql('MySQL')`. Debian's `mysqld` is MariaDB under another name. */
const mysqld = findProgram('mysqld', 'mysql-server');
export const mysqlPrograms = {
  mysqld: mysqld?.includes('mysql-server') ? mysqld : undefined,
  openssl,
};

export const PACKET_BYTES = 1024 * 1024;

// Defaults under which a careless client trims, garbles or shifts what it writes.
const AWKWARD = [
  '--sql-mode=NO_BACKSLASH_ESCAPES,ANSI_QUOTES',
  '--character-set-server=latin1',
  '--default-time-zone=+05:00',
  '--default-storage-engine=MyISAM',
  `--max-allowed-packet=${PACKET_BYTES}`,
];

export async function startMysql(flavour: 'MariaDB' | 'MySQL' = 'MariaDB') {
  const home = serverFolder('mysql');
  const port = await freePort();
  const isMariaDb = flavour === 'MariaDB';
  const command = isMariaDb ? programs.mariadbd : mysqlPrograms.mysqld;
  const common = [
    '--no-defaults',
    `--datadir=${join(home, 'data')}`,
    `--tmpdir=${home}`,
    '--innodb-buffer-pool-size=32M',
    '--innodb-use-native-aio=0',
    isMariaDb ? '--innodb-log-file-size=8M' : '--innodb-redo-log-capacity=16M',
    ...(process.getuid() === 0 ? ['--user=root'] : []),
  ];
  const certificate =
    'req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=mysql -addext subjectAltName=IP:127.0.0.1';
  await run(openssl, certificate.split(' '), { cwd: home });
  await (isMariaDb
    ? run(programs['mariadb-install-db'], [
        ...common,
        '--auth-root-authentication-method=normal',
        '--skip-test-db',
      ])
    : run(command, [...common, '--initialize-insecure', '--innodb-doublewrite=0']));

  const root = `mysql://root@127.0.0.1:${port}/`;
  const url = `${root}shop`;
  const connect = (uri = url) =>
    mysql.createConnection({
      uri,
      supportBigNumbers: true,
      bigNumberStrings: true,
      dateStrings: true,
      jsonStrings: true,
      typeCast: (field, next) => {
        const value = next();
        return Buffer.isBuffer(value) ? value.toString() : value;
      },
    });

  /** On a connection of its own, so that it works after a restart. */
  async function rows(sql, uri = url): Promise<any[]> {
    const connection = await connect(uri);
    try {
      return (await connection.query(sql))[0] as any[];
    } finally {
      await connection.end();
    }
  }

  const daemon = await startDaemon({
    command,
    args: [
      ...common,
      ...AWKWARD,
      '--bind-address=127.0.0.1',
      `--port=${port}`,
      `--socket=${join(home, 'socket')}`,
      `--ssl-cert=${join(home, 'cert.pem')}`,
      `--ssl-key=${join(home, 'key.pem')}`,
      ...(isMariaDb ? [] : ['--mysqlx=0']),
    ],
    home,
    ready: () => rows('create database if not exists shop', root),
  });

  let places = 0;
  return {
    url,
    caFile: join(home, 'cert.pem'),
    ca: readFileSync(join(home, 'cert.pem'), 'utf8'),
    connect,
    rows,
    stop: daemon.stop,
    start: daemon.start,
    remove: daemon.remove,

    /** The sink creates the table. */
    async place(mode: 'log' | 'mirror' = 'log') {
      const table = `copies_${++places}`;
      const unlessMissing = (error) => (error.errno === 1146 ? [] : Promise.reject(error));
      return {
        options: { url, table, mode },
        read: async () =>
          (await rows(`select * from ${table}`).catch(unlessMissing)).map((row) => ({
            key: row.key,
            keyVersion: row.key_version,
            payloadJson: row.payload,
            ...(mode === 'log' && { id: row.id, type: row.type, tombstone: row.tombstone === 1 }),
          })),
        empty: () => rows(`truncate ${table}`).catch(unlessMissing),
      };
    },
  };
}
