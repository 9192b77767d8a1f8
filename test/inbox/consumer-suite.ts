import { Test } from '@nestjs/testing';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { defer } from '../support/cleanup.js';
import { emptyDatabase } from '../support/database.js';
import { node } from '../support/processes.js';
import { label } from '../support/relay.js';
import { eventually, gate, range } from '../support/wait.js';
import { service } from './support.js';

export interface Subject {
  /** The last part of the entry point. */
  name: string;
  consumer(options): any;
  sink(options): any;
  server(): { stop(): Promise<unknown>; start(): Promise<unknown> };
  /** A new queue, stream or topic, which the inbox of this name is going to read. */
  open(consumer: string): Promise<{
    place: any;
    /** The consumer's. */
    options: object;
    /** Sends text that is no CloudEvent. */
    sendJunk(text: string): Promise<unknown>;
    /** How many messages the broker has not had acknowledged, once no consumer is running. */
    unacknowledged(): Promise<number>;
  }>;
}

export async function setUp(subject: Subject, ...more) {
  const db = await emptyDatabase();
  const app = await service(db);
  const { place, options, ...broker } = await (subject.open as any)(app.consumer, ...more);
  const sink = subject.sink(place.options);
  defer(() => sink.close());
  const trial = new Trial({} as any, { ...place, sink });
  const sent = [];

  function make(changes = {}) {
    const consumer = subject.consumer({ ...app.options(), ...options, ...changes });
    defer(() => consumer.stop());
    return consumer;
  }
  return {
    ...broker,
    db,
    app,
    place,
    options,
    sent,
    make,
    start(changes?) {
      const consumer = make(changes);
      consumer.start();
      return consumer;
    },
    /** Sends the next `count` events of each key. */
    async send(count, keys = ['a', 'b', 'c']) {
      const events = range(count).flatMap(() => keys.map((key) => trial.event(key)));
      await trial.deliverAll(events);
      sent.push(...events.map(label));
    },
  };
}

export const reaches = (consumer, status) =>
  eventually(async () => expect(await consumer.status()).toMatchObject(status));

/** A replica in a process of its own, on the built package. `handle` is the text of its handler's body. */
export function spawnReplica({ name }: Subject, { db, app, options }, handle) {
  const script = `
    import { defineEvent } from 'ferrybox';
    import { ${name}Consumer as make } from 'ferrybox/consumers/${name}';
    import { Inbox } from 'ferrybox/inbox';
    import pg from 'pg';
    import { z } from 'zod';
    const [url, consumer, options] = JSON.parse(process.argv[1]);
    const db = new pg.Pool({ connectionString: url });
    const inbox = new Inbox({ db, consumer });
    const Thing = defineEvent({ type: 'thing.changed', schema: z.object({}) });
    const handler = inbox.handler(Thing, async ({ key, keyVersion }, trx) => {
      const label = key + '@' + keyVersion;
      ${handle};
      await trx.query('insert into effects (consumer, label) values ($1, $2)', [consumer, label]);
    });
    const replica = make({ inbox, handlers: [handler], ...options });
    replica.start();
    process.once('SIGTERM', () => replica.stop().then(() => db.end()));`;
  const args = JSON.stringify([db.url, app.consumer, options]);
  return node(['--input-type=module', '-e', script, args]);
}

/** What every broker's consumer has to do. */
export function consumes(subject: Subject) {
  test('what cannot be read or handled is parked, other keys flow, and its key follows in order', async () => {
    const { app, start, send, sent, sendJunk, unacknowledged } = await setUp(subject);
    app.before = (name) => name === 'a@2' && Promise.reject(new Error('No stock'));
    await sendJunk('Not an event');
    await send(40);
    const consumer = start();
    await app.expect(sent.filter((name) => name === 'a@1' || !name.startsWith('a')));
    await reaches(consumer, { state: 'consuming', parked: 40, refused: 1 });
    const refused = (await app.parked()).find(({ retry_at }) => retry_at === null);
    expect(String(refused.body)).toContain('Not an event');

    app.before = () => {};
    await send(2);
    await app.expect(sent);
    await reaches(consumer, { parked: 1 });
    await consumer.stop();
    expect(await unacknowledged()).toBe(0);
  });

  test('it holds its messages while the database is down, through restarts, and then handles all in order', async () => {
    const { app, start, send, sent } = await setUp(subject);
    const first = start();
    await send(1);
    await app.expect(sent);
    app.proxy.refuse();
    await send(7);
    await reaches(first, { state: 'holding', parked: null });
    await first.stop();

    // More often than a quorum queue delivers a message.
    for (let restarts = 0; restarts < 22; restarts++) {
      const next = start();
      await reaches(next, { state: 'holding' });
      await next.stop();
    }
    const last = start();
    await reaches(last, { state: 'holding' });
    app.proxy.restore();
    await app.expect(sent);
    expect(app.calls).toHaveLength(sent.length);
  });

  test('when a replica is killed in a handler, the others take over in order', async () => {
    const context = await setUp(subject);
    const { app, start, send, sent } = context;
    await send(5);
    const hang = `if (label === 'a@2') await new Promise(() => console.log('hanging'))`;
    const replica = spawnReplica(subject, context, hang);
    await replica.printed('hanging');
    const others = [start(), start()];
    await send(5);
    for (const other of others)
      await reaches(other, { state: expect.stringMatching(/consuming|standby/) });
    replica.kill('SIGKILL');
    await send(5);
    await app.expect(sent, 50_000);
  }, 120_000);

  test('it goes on in order after the broker is killed in the middle of a handler', async () => {
    const { app, start, send, sent } = await setUp(subject);
    const killed = gate();
    app.before = (name) => name === 'a@2' && killed.opened;
    await send(4);
    const consumer = start();
    await eventually(() => expect(app.calls).toContain('a@2'));
    defer(() => subject.server().start());
    await subject.server().stop();
    killed.open();
    await reaches(consumer, { state: 'connecting', error: expect.any(String) });
    await subject.server().start();
    await send(4);
    await app.expect(sent, 50_000);
    await reaches(consumer, { state: 'consuming' });
  }, 180_000);

  test('in Nest it starts with the application, and a shutdown finishes and acknowledges the running handler', async () => {
    const { app, make, send, unacknowledged } = await setUp(subject);
    const finish = gate();
    app.before = () => finish.opened;
    await send(2, ['a']);
    const providers = [{ provide: 'consumer', useFactory: () => make() }];
    const nest = await (await Test.createTestingModule({ providers }).compile()).init();
    const consumer = nest.get('consumer');
    await eventually(() => expect(app.calls).toEqual(['a@1']));

    const closed = nest.close();
    await consumer.status();
    finish.open();
    await closed;
    expect(await app.effects()).toEqual(['a@1']);
    expect(await unacknowledged()).toBe(1);
    expect(await consumer.status()).toEqual({ state: 'stopped', parked: 0, refused: 0 });
  });
}
