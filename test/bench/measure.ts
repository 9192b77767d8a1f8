import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from '../chaos/random.js';
import { nextId } from './backlog.js';
import { eventOf } from './job.js';

export { FERRYBOX } from './stage.js';

const PATIENCE_MS = 120_000;
export const COMMITTED_AT = `date_part('epoch', pg_xact_commit_timestamp(xmin)) * 1000`;

export function quantile(values, share) {
  const sorted = values.toSorted((a, b) => a - b);
  const place = (sorted.length - 1) * share;
  const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below === above ? below : below + (above - below) * (place % 1);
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

/** Whether `condition` came true in that time. For what a fault could put off for ever. */
export async function comesTrue(seconds, condition, everyMs = 250) {
  for (const giveUpAt = performance.now() + seconds * 1000; ; await sleep(everyMs)) {
    if (await condition()) return true;
    if (performance.now() > giveUpAt) return false;
  }
}

/** The milliseconds that `work` takes, or infinity if it is not done in that many seconds. */
export async function timeOf(work, seconds = 30) {
  const startedAt = performance.now();
  const done = work().then(() => performance.now() - startedAt);
  return Promise.race([done, sleep(seconds * 1000, Infinity)]);
}

/** How fast each of the counts that `sample` gives rises a second, while `work` runs. */
export async function ratesDuring(sample, work): Promise<any> {
  const [before, startedAt] = [await sample(), performance.now()];
  await work();
  const [after, seconds] = [await sample(), (performance.now() - startedAt) / 1000];
  return Object.fromEntries(
    Object.keys(after).map((name) => [name, (after[name] - before[name]) / seconds]),
  );
}

/** How many rows a store has, and when the first and the last were committed. */
export async function arrivalsIn(target) {
  const [found] = await target.rows(
    `select count(*)::int as count, min(${COMMITTED_AT}) as first, max(${COMMITTED_AT}) as last from copies`,
  );
  return found;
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

async function commitTimes(db, table, ids) {
  const rows = await db.rows(
    `select id, ${COMMITTED_AT} as at from ${table} where id = any ($1::uuid[])`,
    [ids],
  );
  return new Map<string, number>(rows.map(({ id, at }) => [id, at]));
}

/**
 * Commits events on keys of their own, at even or `random` gaps and however slowly they arrive, until
 * `until` resolves. Gives the milliseconds from each commit in the source to its commit in the
 * target, or to its arrival at a hook. With `patience`, one that is that many seconds late counts as infinite.
 */
export async function latencies(
  source,
  target,
  append,
  until,
  { perSecond = 500, random = false, patience = 0 } = {},
) {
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

  const ended = new AbortController();
  const end = () => ended.abort();
  until.then(end, end);
  const [writes, gap] = [[], random ? seeded(1).gap : () => 1];
  for (let dueAt = performance.now(); !ended.signal.aborted;) {
    for (; dueAt <= performance.now(); dueAt += (gap() * 1000) / perSecond)
      writes.push(write(writes.length));
    await sleep(Math.max(1, dueAt - performance.now()), null, { signal: ended.signal }).catch(
      () => {},
    );
  }
  await Promise.all(writes);

  const count = () =>
    target.confirmed
      ? ids.filter((id) => target.confirmed.has(id)).length
      : target.number('select count(*) from copies where id = any ($1::uuid[])', [ids]);
  if (patience) await comesTrue(patience, async () => (await count()) === ids.length);
  else await waitFor('Delivery', ids.length, count);
  const committed = await commitTimes(source, 'orders', ids);
  const arrived = target.confirmed ?? (await commitTimes(target, 'copies', ids));
  return ids.map((id) => (arrived.get(id) ?? Infinity) - committed.get(id));
}

/** The median and the 99th percentile of the latency, after a warm-up. */
export async function steadyLatency(source, target, append, seconds, load?) {
  await latencies(source, target, append, sleep(seconds * 200), load);
  return percentiles(await latencies(source, target, append, sleep(seconds * 1000), load));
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

/** Runs the cases that `--case` asks for, one after another, and joins their rows. */
export async function runCases(stage, options, cases) {
  const rows = [];
  for (const name of Object.keys(cases).filter(options.wants)) {
    options.say(name);
    const own = await cases[name](stage, options);
    rows.push(...own.map((row) => ({ ...row, measure: `${name}: ${row.measure}` })));
  }
  return rows;
}

/** A row from one field of the rounds' results, against the same field of `baseline` if there is one. */
export const rowOf = (measure, unit, field, { ours, baseline }: any, target = {}) => ({
  measure,
  unit,
  ours: pick(ours, field),
  baseline: baseline && pick(baseline, field),
  ...target,
});

export const pick = (results, field) => results.map((result) => result[field]);
