import { setTimeout as sleep } from 'node:timers/promises';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { consumerAt, TOKEN } from '../../pull/consumer.js';
import { appendJob, appendOfType, emptyOutbox, owed } from '../backlog.js';
import { append } from '../contenders/ferrybox.js';
import { now, startHook } from '../hook.js';
import { comesTrue, FERRYBOX, inTurns, latencies, runCases, waitFor } from '../measure.js';

const CALL_MS = 20;
const [BURST, SLOW_CALL_MS] = [36, 2000];

export const run = (stage, options) =>
  runCases(stage, options, {
    'four relays': four,
    'three idle relays': burst,
    'a pull consumer': pulling,
  });

async function four(stage, options) {
  const trial = (count) => async () => {
    const hook = await startHook(() => sleep(CALL_MS, 204));
    const destinations = { main: { ...hook.destination, concurrency: 4 } };

    const events = count * options.scaled(2500);
    const source = await emptyOutbox(stage, destinations);
    await appendJob(source, events);
    const relays = await Promise.all(Array.from({ length: count }, () => stage.launch(FERRYBOX)));
    const startedAt = now();
    await Promise.all(relays.map((relay) => relay.start({ sourceUrl: source.url, destinations })));
    await waitFor('Delivery', events, () => hook.confirmed.size);

    await Promise.all(relays.map((relay) => relay.stop()));
    hook.close();
    await source.drop();
    return (events * 1000) / (hook.arrivals().last - startedAt);
  };

  const rates = await inTurns(options, { ours: trial(4), baseline: trial(1) });
  return [
    {
      measure: `against one, at ${CALL_MS} ms a call`,
      unit: 'events/s',
      atLeast: 3,
      ...rates,
    },
  ];
}

async function burst(stage, options) {
  const trial = (meanwhile) => async () => {
    const hook = await startHook(({ type }) => (type === 'slow' ? sleep(SLOW_CALL_MS, 204) : 204));
    const destinations = { main: hook.destination };
    const source = await emptyOutbox(stage, destinations);
    // The keys are made first, so that both trials have them in the same lanes.
    await appendOfType(source, BURST, 'quick', 'burst');
    const relays = await Promise.all([1, 2, 3].map(() => stage.relay(source.url, destinations)));
    await waitFor('Delivery', 0, () => owed(source));
    await meanwhile(source, hook, sleep(options.scaled(7) * 1000));

    const wanted = hook.confirmed.size + BURST;
    await appendOfType(source, BURST, 'slow', 'burst');
    const startedAt = now();
    const done = await comesTrue(30, () => hook.confirmed.size === wanted);
    await Promise.all(relays.map((relay) => relay.kill()));
    hook.close();
    await source.drop();
    return done ? (hook.arrivals().last - startedAt) / 1000 : Infinity;
  };

  const times = await inTurns(options, {
    ours: trial((_source, _hook, until) => until),
    baseline: trial((source, hook, until) =>
      latencies(source, hook, append, until, { perSecond: 50 }),
    ),
  });
  return [
    {
      measure: `${BURST} calls of 2 s, against relays that were busy`,
      unit: 's',
      atMost: 1.3,
      ...times,
    },
  ];
}

/** One consumer takes a hundred events, acknowledges them, and asks again. */
async function pulling(stage, options) {
  const events = options.scaled(30_000);
  const trial = (pulls) => async () => {
    const [hook, port] = [await startHook(), await freePort()];
    const destinations = { main: pulls ? { sink: 'pull', token: TOKEN } : hook.destination };
    const source = await emptyOutbox(stage, destinations);
    await appendJob(source, events);
    const relay = await stage.relay(source.url, destinations, {
      http: { host: '127.0.0.1', port },
    });
    const startedAt = now();
    for (const consumer = consumerAt({ port }); pulls && hook.confirmed.size < events;) {
      const messages = await consumer.receive();
      await consumer.ack(messages);
      for (const { event } of messages) hook.confirmed.set(event.id, now());
    }
    await waitFor('Delivery', 0, () => owed(source));
    await relay.stop();
    hook.close();
    await source.drop();
    return (events * 1000) / (hook.arrivals().last - startedAt);
  };

  const rates = await inTurns(options, { ours: trial(true), baseline: trial(false) });
  return [{ measure: 'against a webhook', unit: 'events/s', atLeast: 0.5, ...rates }];
}
