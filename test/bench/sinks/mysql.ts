import mysql from 'mysql2/promise';
import { mysqlSink } from 'ferrybox/sinks/mysql';
import { startMysql } from '../../sinks/servers/mysql.js';
import { lastByKey } from './bare.js';

export { programs } from '../../sinks/servers/mysql.js';
export const start = () => startMysql();

// The sink's own columns.
const COLUMNS = {
  log: `seq bigint not null, id char(36) character set ascii primary key, type varchar(255) not null,
    schema_version integer not null, \`key\` varbinary(1024), key_version bigint,
    payload longtext not null, metadata longtext not null, tombstone boolean not null,
    origin longtext, occurred_at datetime(6) not null, recorded_at datetime(6) not null`,
  mirror:
    '`key` varbinary(1024) primary key, key_version bigint not null, payload longtext not null',
};

const UPDATES = {
  log: 'id = id',
  mirror: 'key_version = values(key_version), payload = values(payload)',
};

const ROWS = {
  log: (events) =>
    events.map((event) => [
      event.seq,
      event.id,
      event.type,
      event.schemaVersion,
      event.key,
      event.keyVersion,
      event.payloadJson,
      event.metadataJson,
      event.tombstone,
      event.origin,
      event.occurredAt.slice(0, -1),
      event.recordedAt.slice(0, -1),
    ]),
  mirror: (events) =>
    lastByKey(events).map((event) => [event.key, event.keyVersion, event.payloadJson]),
};

const placeOf = (server, table, mode) => ({
  async stored() {
    const total = mode === 'log' ? 'count(*)' : 'sum(key_version)';
    return Number((await server.rows(`select ${total} as n from ${table}`))[0].n);
  },
  empty: () => server.rows(`truncate ${table}`),
});

const sidesOf = (mode) => ({
  sink(server) {
    const table = `sink_${mode}`;
    return { writer: mysqlSink({ url: server.url, table, mode }), ...placeOf(server, table, mode) };
  },

  /** One statement a batch, which commits itself. */
  async bare(server) {
    const table = `bare_${mode}`;
    await server.rows(
      `create table ${table} (${COLUMNS[mode]}) engine = InnoDB character set utf8mb4 collate utf8mb4_bin`,
    );
    const pool = mysql.createPool({ uri: server.url });
    pool.pool.on('connection', (connection) => {
      // The test server's own mode would misread the client's escapes.
      connection.query(`set sql_mode = 'STRICT_ALL_TABLES'`);
      // With gap locks, two batches deadlock although they share no key.
      connection.query('set session transaction isolation level read committed');
    });
    const insert = `insert into ${table} values ? on duplicate key update ${UPDATES[mode]}`;
    return {
      writer: {
        write: (events) => pool.query(insert, [ROWS[mode](events)]),
        close: () => pool.end(),
      },
      ...placeOf(server, table, mode),
    };
  },
});

export const cases = {
  'mysql log': { events: 30_000, ...sidesOf('log') },
  'mysql mirror': { events: 40_000, mirror: true, ...sidesOf('mirror') },
};
