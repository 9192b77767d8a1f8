import { setTimeout as sleep } from 'node:timers/promises';
import { consumerAt } from '../pull/consumer.js';
import { arrivalOf } from './receiver.js';
import { seeded } from './random.js';

const CONSUMERS = 4;
const HOLD_MS = 2000;
// A relay may be frozen.
const PATIENCE_MS = 1500;
const BATCHES_PER_DEATH = 50;
const NACK_RATE = 0.01;

/** The pull destination's consumers. Each request goes to any relay, and some end in a nack or a death. */
export function startConsumers(ports, { seed }) {
  const random = seeded(seed + 11);
  /** What they acknowledged, and for how long each key was surely theirs. */
  const seen = { arrivals: [], holds: [], nacks: 0, deaths: 0 };
  let [stopped, batches] = [false, 0];

  const post = (action, body) =>
    consumerAt({ port: random.pick(ports) }, { destination: 'pull' })
      .post(action, body, { signal: AbortSignal.timeout(PATIENCE_MS) })
      .catch(() => ({ status: 0 }));

  async function answer(action, messages) {
    const receipts = messages.map(({ receipt }) => receipt);
    for (let tries = 0; tries < 3 && receipts.length > 0; tries++)
      if ((await post(action, { receipts })).status === 200) return;
  }

  async function round() {
    const askedAt = Date.now();
    const { messages = [] } = await post('receive', { max: 50, waitMs: 300, holdMs: HOLD_MS });
    const from = Date.now();
    await sleep(random.between(5, 30));
    if (messages.length === 0) return;

    const dies = ++batches % BATCHES_PER_DEATH === 1;
    const to = Math.min(askedAt + HOLD_MS, dies ? Infinity : Date.now());
    for (const { event } of messages)
      if (event.subject) seen.holds.push({ key: event.subject, askedAt, from, to });
    if (dies) return void seen.deaths++;

    const [good, bad] = [[], []];
    for (const message of messages) (random.chance(NACK_RATE) ? bad : good).push(message);
    seen.nacks += bad.length;
    for (const { event } of good) seen.arrivals.push({ ...arrivalOf(event), at: from });
    await answer('ack', good);
    await answer('nack', bad);
  }

  const running = Array.from({ length: CONSUMERS }, async () => {
    while (!stopped) await round();
  });
  return { seen, stop: () => ((stopped = true), Promise.all(running)) };
}
