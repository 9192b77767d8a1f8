import { defineHandler } from 'ferrybox';
import { clientProxySink } from 'ferrybox/sinks/client-proxy';
import { freePort } from '../../apps/example/dev/src/ports.js';
import { startStub } from '../sinks/servers/aws-place.js';
import { queueOn } from '../sinks/servers/bullmq.js';
import { startClientProxy } from '../sinks/servers/client-proxy.js';
import * as kafka from '../sinks/servers/kafka.js';
import * as mongodb from '../sinks/servers/mongodb.js';
import * as mysql from '../sinks/servers/mysql.js';
import * as nats from '../sinks/servers/nats.js';
import * as rabbitmq from '../sinks/servers/rabbitmq.js';
import * as redis from '../sinks/servers/redis.js';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { RECOVERY_MS } from '../support/load.js';
import { describeWith } from '../support/programs.js';
import { tally, Test } from '../support/projection.js';
import { runRelay } from '../support/relay.js';
import { ownServer } from '../support/servers.js';
import { eventually } from '../support/wait.js';

const KEYS = 5;
const programs = Object.assign(
  {},
  ...[kafka, mongodb, mysql, nats, rabbitmq, redis].map((one) => one.programs),
);

async function startPostgres() {
  const { server, db } = await ownServer();
  const copies = 'select key, key_version as "keyVersion", payload::text as "payloadJson" from';
  return {
    stop: () => server.stop('crash'),
    start: () => server.start(),
    place: (mode) =>
      mode === 'projection'
        ? {
            options: tally({ url: db.url, backoff: undefined }),
            read: () => db.rows('select key, unnest(versions)::text as "keyVersion" from tally'),
            empty: () => db.rows('truncate tally'),
          }
        : {
            options: { url: db.url, table: mode, mode },
            read: () => db.rows(`${copies} ${mode}`),
            empty: () => db.rows(`truncate ${mode}`),
          },
  };
}

async function startWebhook() {
  const [port, copies] = [await freePort(), []];
  const keep = ({ event }) => (
    copies.push({ key: event.subject, keyVersion: event.keyversion }),
    204
  );
  let hook = await receiver(keep, port);
  return {
    stop: () => hook.close(),
    start: async () => (hook = await receiver(keep, port)),
    place: () => ({
      options: { url: hook.url },
      read: () => copies,
      empty: () => (copies.length = 0),
    }),
  };
}

const startAws = (name) => () =>
  startStub(name).then((stub) => ({ stop: stub.stop, start: stub.start, place: () => stub }));
const startBullmq = () =>
  redis.startRedis().then((server) => ({ ...server, place: () => queueOn(server) }));

/** Each server, by the name of its sink, with the kinds of place that it has. */
const SERVERS: Record<string, [() => Promise<any>, string[]]> = {
  rabbitmq: [rabbitmq.startRabbitmq, ['queue']],
  mysql: [mysql.startMysql, ['log', 'mirror']],
  mongodb: [mongodb.startMongodb, ['log', 'mirror']],
  postgres: [startPostgres, ['log', 'mirror', 'projection']],
  redis: [redis.startRedis, ['stream', 'mirror']],
  nats: [nats.startNats, ['stream']],
  kafka: [kafka.startKafka, ['topic']],
  sqs: [startAws('sqs'), ['queue']],
  sns: [startAws('sns'), ['topic']],
  bullmq: [startBullmq, ['queue']],
  nest: [startClientProxy, ['handler']],
  webhook: [startWebhook, ['receiver']],
};

describeWith(programs, 'every sink at once', () => {
  test('gets each event, flows while any one server is down, and is restored by a reset that sends no second mail', async () => {
    const db = await outboxDatabase();
    const [servers, places, mails] = [{}, [], []] as any;
    const destinations = {
      mail: {
        sink: 'handler',
        handlers: [defineHandler(Test, ({ id }) => mails.push(id))],
        sideEffect: true,
        from: 'now',
      },
    };
    for (const [name, [start, modes]] of Object.entries(SERVERS)) {
      const server = (servers[name] = await start());
      defer(() => server.remove?.());
      for (const mode of modes) {
        const place = {
          ...(await server.place(mode)),
          server: name,
          mode,
          name: `${name}-${mode}`,
        };
        const own =
          name === 'nest'
            ? { sink: clientProxySink(server.client(), place.options) }
            : { sink: name, ...place.options };
        destinations[place.name] = { types: ['test'], ...own };
        places.push(place);
      }
    }
    await runRelay(db, destinations);

    async function expectAllToHoldEverything() {
      const events = await db.rows(
        'select key, key_version as "keyVersion" from outbox.events order by seq',
      );
      const byKey = (copies) =>
        copies
          .toSorted((a, b) => a.key.localeCompare(b.key))
          .map(({ key, keyVersion }) => `${key}@${keyVersion}`);
      for (const { name, mode, read } of places) {
        const found = byKey(await read());
        // A store has each once, and a broker each first in order.
        if (mode === 'mirror')
          expect([name, found]).toEqual([
            name,
            byKey([...new Map(events.map((one) => [one.key, one])).values()]),
          ]);
        else if (mode === 'log') expect([name, found.sort()]).toEqual([name, byKey(events).sort()]);
        else
          expect([name, mode === 'projection' ? found : [...new Set(found)]]).toEqual([
            name,
            byKey(events),
          ]);
      }
      expect(mails.toSorted()).toEqual(await db.column('select id from outbox.events order by id'));
    }

    await db.append('k0');
    await db.drained();
    await expectAllToHoldEverything();

    for (const name of Object.keys(servers).filter(
      (one) => one !== 'kafka' || !kafka.REAL_BROKERS,
    )) {
      const down = places.filter(({ server }) => server === name).map((place) => place.name);
      await servers[name].stop();
      await db.appendSeries(2 * KEYS, `'k' || n % ${KEYS}`);
      await eventually(async () =>
        expect(
          await db.rows(`select destination, count(*)::int as owed, bool_or(last_error is not null) as stuck, count(failed_at)::int as failed
            from outbox.deliveries where not processed group by 1 order by 1`),
        ).toEqual(
          down
            .toSorted()
            .map((destination) => ({ destination, owed: 2 * KEYS, stuck: true, failed: 0 })),
        ),
      );
      await servers[name].start();
      await db.drained(undefined, RECOVERY_MS);
    }
    await expectAllToHoldEverything();

    for (const { name, empty, read } of places) {
      await empty();
      expect([name, await read()]).toEqual([name, []]);
    }
    await db.rows('update outbox.deliveries set processed = false');
    await db.drained();
    await expectAllToHoldEverything();
  }, 400_000);
});
