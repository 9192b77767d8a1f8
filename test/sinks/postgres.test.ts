import { postgresSink } from 'ferrybox/sinks/postgres';
import { conforms, TYPED_COLUMNS } from '../support/conformance.js';
import { ownServer, proxyTo } from '../support/servers.js';
import { emptyDatabase } from '../support/database.js';

describe.each(['log', 'mirror'] as const)('postgres', (mode) => {
  let own, proxy;
  conforms(mode, {
    keeps: mode,
    async open() {
      const crashes = /goes away|hard kill/.test(expect.getState().currentTestName);
      own = crashes ? await ownServer() : { db: await emptyDatabase() };
      const { db } = own;
      proxy = await proxyTo(db.url);
      await db.rows(`create table copies (seq bigint, id uuid unique, type text, schema_version int, key text ${mode === 'log' ? '' : 'primary key'},
        key_version bigint, payload jsonb check (payload <> '"refused"'), metadata jsonb, tombstone bool, origin text, occurred_at timestamptz, recorded_at timestamptz)`);
      return {
        sink: postgresSink({ url: crashes ? db.url : proxy.url, table: 'copies', mode }),
        read: () =>
          db.rows(
            'select id, type, key, key_version as "keyVersion", payload::text as "payloadJson", tombstone from copies',
          ),
        empty: () => db.rows('truncate copies'),
      };
    },
    openTyped:
      mode === 'log'
        ? undefined
        : async () => {
            const { db } = own;
            await db.rows(`create table typed (key text primary key,
        amount numeric(10, 2), ratio real, at timestamp(0), day date, code varchar(3))`);
            return {
              sink: postgresSink({ url: db.url, table: 'typed', mode, columns: TYPED_COLUMNS }),
              read: () =>
                db.rows('select key, amount, ratio::text, at::text, day::text, code from typed'),
            };
          },
    refuses: { payloadJson: '"refused"' },
    swallowing: {
      begin: () =>
        own.db
          .rows(`create or replace function swallow() returns trigger language plpgsql as 'begin return null; end';
          create trigger swallow before insert or update or delete on copies for each row execute function swallow()`),
      end: () => own.db.rows('drop trigger swallow on copies'),
    },
    defect: {
      begin: () =>
        own.db.rows(`create sequence numbers start 2147483648; alter table copies add n int;
          alter table copies alter n set default nextval('numbers')`),
      end: () => own.db.rows('alter table copies alter n type bigint'),
    },
    makePayloadsUnique: () => own.db.rows('alter table copies add unique (payload)'),
    server: { stop: () => own.server.stop('crash'), start: () => own.server.start() },
    network: { silence: () => proxy.silence(), restore: () => proxy.restore() },
  });
});
