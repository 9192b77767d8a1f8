import { setTimeout as sleep } from 'node:timers/promises';
import { idOf } from './ledger.js';
import { seeded } from './random.js';
import { RELAYS } from './world.js';

// A relay learns that a connection is half-open only from a deadline, and this is the longest.
const HALF_OPEN_MS = 8000;
// Reconnecting, and taking a lease again.
export const SETTLE_MS = 1000;

const CATCH_MS = 10_000;

const linkFault = (weight, begin, more = {}) => ({
  weight,
  onLink: true,
  needs: ({ relay }) => [`relay ${relay}`],
  // Only the source and the receiver carry a side effect's confirmation.
  hits: ({ relay, link }) => (link === 'store' ? [] : [relay]),
  async run(world, { relay, link, ms }) {
    begin(world.relays[relay].links[link]);
    await sleep(ms);
    world.relays[relay].links[link].restore();
  },
  ...more,
});

const databaseFault = (name, how, weight) => ({
  weight,
  needs: () => [name],
  hits: () => (name === 'source' ? RELAYS : []),
  async run(world, { ms }) {
    await world[name].server.stop(how);
    await sleep(ms / 2);
    await world[name].server.start();
  },
});

const restart = (signal, weight) => ({
  weight,
  needs: ({ relay }) => [`relay ${relay}`],
  hits: ({ relay }) => (signal === 'SIGKILL' ? [relay] : []),
  async run(world, { relay, ms }) {
    await world.relays[relay].end(signal);
    await sleep(ms / 4);
    world.relays[relay].start();
  },
});

/** `needs` is what no other fault may be using; `hits` the relays that it may cost a confirmation. */
export const FAULTS = {
  kill: restart('SIGKILL', 4),
  restart: restart('SIGTERM', 1),
  freeze: {
    weight: 2,
    needs: ({ relay }) => [`relay ${relay}`],
    hits: ({ relay }) => [relay],
    async run(world, { relay, ms }) {
      world.relays[relay].signal('SIGSTOP');
      await sleep(ms + 2000);
      world.relays[relay].signal('SIGCONT');
    },
  },
  'crash-source': databaseFault('source', 'crash', 1),
  'crash-store': databaseFault('store', 'crash', 1),
  'end-backends': {
    weight: 1,
    needs: () => ['source', 'store'],
    hits: () => [],
    async run({ source, store }) {
      const end = `select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()`;
      for (const { pool } of [source, store]) await persist(() => pool.query(end));
    },
  },
  cut: linkFault(2, (link) => link.refuse()),
  silence: linkFault(2, (link) => link.silence(), { afterMs: HALF_OPEN_MS }),
  delay: linkFault(1, (link) => link.delay(40), { hits: () => [] }),
  reset: { weight: 4, needs: () => ['operator'], hits: () => [], run: damageAndReset },
  'add-destination': {
    weight: 0,
    needs: () => RELAYS.map((relay) => `relay ${relay}`),
    hits: () => [],
    async run(world) {
      world.lateAddedAt = Date.now();
      for (const relay of world.relays) {
        await relay.end('SIGTERM');
        relay.start();
        await sleep(1000);
      }
    },
  },
};

/** Deletes some events from the stores, and resets their flags for every destination. */
async function damageAndReset(world, { share }, ledger) {
  // Half of the resets take the newest events, which are the ones in flight.
  const end = Math.round(ledger.length * Math.min(1, 2 * share));
  const numbers = [];
  for (let n = Math.max(0, end - 2000); n < end; n++)
    if (ledger[n].state === 'acknowledged') numbers.push(n);

  await persist(() =>
    world.store.pool.query(
      `with rows as (delete from log where id = any ($1)) delete from mirror where (payload ->> 'n')::int = any ($2)`,
      [numbers.map(idOf), numbers],
    ),
  );
  await reset(world, numbers);

  // Chance alone would seldom put a reset inside a call, so one event is reset again during its call.
  const call = await world.receiver.catchCall(numbers, CATCH_MS);
  if (!call) return;
  await sleep(5);
  await reset(world, [call.n]).finally(call.answer);
}

function reset(world, numbers) {
  return persist(async () => {
    const at = Date.now();
    await world.source.pool
      .query(
        'update outbox.deliveries set processed = false where event_seq in (select seq from outbox.events where id = any ($1))',
        [numbers.map(idOf)],
      )
      .catch((error) => {
        if (error.code === '40P01')
          world.problems.push("an operator's reset was a deadlock's victim");
        throw error;
      });
    world.resets.push({ numbers, at });
  });
}

/** Tries until the database is back. */
export async function persist(work) {
  for (const giveUpAt = performance.now() + 180_000; ; await sleep(200)) {
    try {
      return await work();
    } catch (error) {
      if (performance.now() > giveUpAt) throw error;
    }
  }
}

/** Deals the kinds like cards, so that even a short run meets each of them. */
export function planFaults({ seed, faults, kinds }) {
  const random = seeded(seed);
  const deck = kinds.flatMap((kind) => Array(FAULTS[kind].weight).fill(kind));
  const dealt = [];
  while (dealt.length < faults) dealt.push(...random.shuffle(deck));
  if (kinds.includes('add-destination')) dealt.splice(Math.floor(faults / 3), 0, 'add-destination');

  return dealt.slice(0, faults).map((kind) => ({
    kind,
    relay: random.pick(RELAYS),
    link: random.pick(['source', 'store', 'web']),
    ms: random.between(500, 6000),
    share: random.between(1, 100) / 100,
  }));
}

/** Spreads the faults evenly over the events, up to three at once. The writers keep pace with them. */
export async function runFaults(world, writers, options, say) {
  const [log, inUse, running] = [[], new Set(), new Set()];
  const step = options.events / (options.faults + 1);

  for (const [index, fault] of planFaults(options).entries()) {
    const { needs, hits, run, afterMs = 0 } = FAULTS[fault.kind];
    writers.allowed = Math.ceil(step * (index + 2));
    const free = () => running.size < 3 && !needs(fault).some((need) => inUse.has(need));
    while (writers.acknowledged < step * (index + 1) - 1 || !free()) await sleep(10);

    say(`fault ${index + 1} at ${writers.acknowledged} events: ${JSON.stringify(fault)}`);
    const entry = {
      kind: fault.kind,
      relay: needs(fault).includes(`relay ${fault.relay}`) ? fault.relay : undefined,
      link: FAULTS[fault.kind].onLink ? fault.link : undefined,
      hits: hits(fault),
      startedAt: Date.now(),
      feltUntil: Infinity,
    };
    log.push(entry);
    for (const need of needs(fault)) inUse.add(need);
    const done = run(world, fault, writers.ledger).then(() => {
      entry.feltUntil = Date.now() + afterMs + SETTLE_MS;
      for (const need of needs(fault)) inUse.delete(need);
      running.delete(done);
    });
    running.add(done);
  }
  writers.allowed = options.events;
  await Promise.all(running);
  return log;
}
