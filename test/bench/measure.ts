import { setTimeout as sleep } from 'node:timers/promises';
import { nextId } from './backlog.js';
import { eventOf } from './job.js';

export const FERRYBOX = 'contenders/ferrybox.js';
const PATIENCE_MS = 120_000;
const COMMITTED_AT = `date_part('epoch', pg_xact_commit_timestamp(xmin)) * 1000`;

export function quantile(values, share) {
  const sorted = values.toSorted((a, b) => a - b);
  const place = (sorted.length - 1) * share;
  const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

export const median = (values) => quantile(values, 0.5);

/** Waits until `count` reaches `wanted`, for as long as it changes. It looks rarely, as that costs too. */
export async function waitFor(what, wanted, count) {
  for (let last, movedAt = 0; ;) {
    const askedAt = performance.now();
    const now = await count();
    if (now === wanted) return;
    if (now !== last) [last, movedAt] = [now, askedAt];
    if (askedAt - movedAt > PATIENCE_MS) throw new Error(`${what} stopped at ${now} of ${wanted}`);
    await sleep(Math.max(500, 40 * (performance.now() - askedAt)));
  }
}

/** Waits for the job's rows, checks them, and gives events a second from `startedAt` to the last commit. */
export async function rateOfArrival(target, events, startedAt) {
  const rows = `copies where key not like 'live/%'`;
  await waitFor('Delivery', events, () => target.number(`select count(*) from ${rows}`));
  const [{ distinct, last }] = await target.rows(
    `select count(distinct payload -> 'n')::int as distinct, max(${COMMITTED_AT}) as last from ${rows}`,
  );
  if (distinct !== events) throw new Error(`Only ${distinct} of ${events} payloads arrived`);
  return (events * 1000) / (last - startedAt);
}

/** Starts a contender on a backlog, and leaves it running. Its time includes connecting. */
export async function drain(stage, module, source, target, events, options = {}) {
  const contender = await stage.launch(module);
  await stage.admin.rows('checkpoint');
  const startedAt = Date.now();
  await contender.start({ sourceUrl: source.url, targetUrl: target.url, ...options });
  return { contender, rate: await rateOfArrival(target, events, startedAt) };
}

/**
 * Commits events on keys of their own at a fixed rate, however slowly they arrive, until `until`
 * resolves. Gives the milliseconds from each commit in the source to its commit in the target.
 */
export async function latencies(source, target, append, until, perSecond = 500) {
  await source.rows('create table if not exists orders (id uuid primary key)');
  const ids = [];
  async function write(n) {
    const { key, ...event } = { ...eventOf(n), id: nextId() };
    ids.push(event.id);
    const client = await source.pool.connect();
    await client.query(`begin; insert into orders values ('${event.id}')`);
    await append(client, { ...event, key: `live/${key}` });
    await client.query('commit');
    client.release();
  }

  let ended = false;
  const end = () => (ended = true);
  until.then(end, end);
  const writes = [];
  for (const startedAt = performance.now(); !ended; await sleep(1)) {
    while (writes.length <= ((performance.now() - startedAt) * perSecond) / 1000)
      writes.push(write(writes.length));
  }
  await Promise.all(writes);

  const among = 'where id = any ($1::uuid[])';
  await waitFor('Delivery', ids.length, () =>
    target.number(`select count(*) from copies ${among}`, [ids]),
  );
  const times = (db, table) =>
    db.rows(`select ${COMMITTED_AT} as at from ${table} ${among} order by id`, [ids]);
  const [committed, arrived] = [await times(source, 'orders'), await times(target, 'copies')];
  return arrived.map(({ at }, index) => at - committed[index].at);
}

/** The median and the 99th percentile of the latency, after a warm-up. */
export async function steadyLatency(source, target, append, seconds) {
  await latencies(source, target, append, sleep(seconds * 200));
  return percentiles(await latencies(source, target, append, sleep(seconds * 1000)));
}

export const percentiles = (times) => ({ p50: median(times), p99: quantile(times, 0.99) });

/** Runs each of `trials` once a round, so that a slow minute of the machine hits all alike. */
export async function inTurns({ rounds, say }, trials): Promise<any> {
  const results = Object.fromEntries(Object.keys(trials).map((name) => [name, []]));
  for (let round = 1; round <= rounds; round++) {
    for (const name in trials) {
      results[name].push(await trials[name]());
      const rounded = (_, value) => (typeof value === 'number' ? +value.toPrecision(4) : value);
      say(`round ${round}, ${name}: ${JSON.stringify(results[name].at(-1), rounded)}`);
    }
  }
  return results;
}

export const pick = (results, field) => results.map((result) => result[field]);
