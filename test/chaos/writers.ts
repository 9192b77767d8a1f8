import { setTimeout as sleep } from 'node:timers/promises';
import { defineEvent, Outbox } from 'ferrybox';
import { z } from 'zod';
import {
  type Entry,
  idOf,
  metadataOf,
  occurredAtOf,
  payloadOf,
  HOOK_TYPES,
  STORES_ONLY_TYPE,
} from './ledger.js';
import { seeded } from './random.js';

const WRITERS = 6;
const MOST_AHEAD = 10_000;
const STORES_ONLY_SHARE = 0.4;
const LAST_FEW = 50;
const outbox = new Outbox();

export const WRITERS_TABLES = `
  create table things (key text primary key, revision integer not null);
  create table transactions (id integer primary key)`;

/**
 * Concurrent writers, with rollbacks and late commits. They write while `allowed` is above
 * the count, and slow down while `arrived()` is far below it, so that faults meet live traffic.
 */
export function startWriters(pool, { seed, events, rate }, arrived) {
  const ledger: Entry[] = [];
  const contracts = Object.fromEntries(
    [...HOOK_TYPES, STORES_ONLY_TYPE].map((type) => [
      type,
      defineEvent({
        type,
        schema: z.any(),
        key: type === 'note' ? undefined : ({ n }) => ledger[n].key,
      }),
    ]),
  );
  const keys = Math.max(50, Math.min(5000, events / 100));
  const writers = {
    ledger,
    /** Less those that a failover lost. */
    acknowledged: 0,
    allowed: 0,
    paused: false,
    /** Allowed on top, for a failover to lose. */
    spare: 0,
    /** The numbers of the events that may have committed, and that a new primary did not have. */
    gone: new Set<number>(),

    /** Asks a new primary which of the transactions that ended in a span of time it has. */
    async countLosses(from, to) {
      const numbers = ledger.flatMap(({ state, endedAt }, n) =>
        state !== 'rolled back' && endedAt >= from && endedAt <= to ? n : [],
      );
      const { rows } = await pool.query('select id from transactions where id = any ($1)', [
        numbers.map((n) => ledger[n].transaction),
      ]);
      const kept = new Set(rows.map(({ id }) => id));
      for (const n of numbers.filter((one) => !kept.has(ledger[one].transaction))) {
        writers.gone.add(n);
        if (ledger[n].state === 'acknowledged') writers.acknowledged--;
      }
    },

    /** Writes the rest, and at least a few, so that every destination is used after the last fault. */
    finish() {
      total = writers.allowed = Math.max(events, writers.acknowledged + LAST_FEW);
      return done;
    },
  };
  let total = Infinity;
  let [transactions, underWay, nextTurnAt] = [0, 0, 0];

  function plan(random, size) {
    const transaction = transactions++;
    return Array.from({ length: size }, () => {
      const type = random.chance(0.85)
        ? random.chance(STORES_ONLY_SHARE / 0.85)
          ? STORES_ONLY_TYPE
          : 'thing.changed'
        : random.pick(['thing.ordered', 'thing.ordered', ...HOOK_TYPES.slice(1)]);
      const key =
        type === 'note'
          ? null
          : `${type.split('.')[0]}/${random.between(1, random.chance(0.03) ? 5 : keys)}`;
      return (
        ledger.push({ type, key, revision: null, transaction, state: 'rolled back', endedAt: 0 }) -
        1
      );
    });
  }

  async function write(client, numbers, random) {
    const entries = numbers.map((n) => ledger[n]);
    await client.query('begin');
    const batch = numbers.map((n) =>
      contracts[ledger[n].type].create(payloadOf(n), {
        id: idOf(n),
        metadata: metadataOf(n),
        occurredAt: occurredAtOf(n),
        tombstone: ledger[n].type === 'thing.deleted',
      }),
    );
    await outbox.append(client, batch.length === 1 ? batch[0] : batch);

    // After the append, so that it is the outbox's own lock that has put a key's writers in line.
    const { rows } = await client.query(
      `with recorded as (insert into transactions values ($1))
       insert into things select key, count(*) from unnest($2::text[]) key where key is not null group by key order by key
       on conflict (key) do update set revision = things.revision + excluded.revision returning *`,
      [entries[0].transaction, entries.map(({ key }) => key)],
    );
    for (const entry of entries.toReversed()) {
      if (entry.key) entry.revision = rows.find(({ key }) => key === entry.key).revision--;
    }

    if (random.chance(0.004)) await sleep(random.between(20, 400));
    if (random.chance(0.03)) return void (await client.query('rollback'));
    for (const entry of entries) entry.state = 'unknown';
    await client.query('commit');
    for (const entry of entries) entry.state = 'acknowledged';
    writers.acknowledged += entries.length;
  }

  async function run(writer) {
    const random = seeded(seed * 100 + writer);
    while (writers.acknowledged < total) {
      const size = Math.min(
        random.between(1, 12),
        writers.allowed + writers.spare - writers.acknowledged - underWay,
      );
      if (size <= 0 || writers.paused || performance.now() < nextTurnAt) {
        await sleep(5);
        continue;
      }
      const ahead = writers.acknowledged * (1 - STORES_ONLY_SHARE) - arrived();
      const slowdown = ahead > MOST_AHEAD ? 10 : 1;
      nextTurnAt = Math.max(nextTurnAt, performance.now() - 100) + (slowdown * size * 1000) / rate;
      underWay += size;
      const client = await pool.connect().catch(() => sleep(100));
      if (client) {
        const numbers = plan(random, size);
        const failure = await write(client, numbers, random).catch((error) => error);
        for (const n of numbers) ledger[n].endedAt = Date.now();
        client.release(failure);
      }
      underWay -= size;
    }
  }

  const done = Promise.all(Array.from({ length: WRITERS }, (_, writer) => run(writer)));
  return writers;
}
