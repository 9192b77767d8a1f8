import { setTimeout as sleep } from 'node:timers/promises';
import { FAULTS, SETTLE_MS } from './faults.js';
import { seeded } from './random.js';
import { RELAYS } from './world.js';

/** How many faults come between a backup and its restore. */
const PREPARED_AHEAD = 4;

/** Deals the common kinds like cards, and spreads the costly ones, so that even a short run meets each. */
export function planFaults({ seed, faults, kinds }) {
  const random = seeded(seed);
  const placed = kinds.flatMap((kind) => {
    if (kind === 'add-destination') return { kind, place: 1 / 3 };
    const { share = 0, within = 1 } = FAULTS[kind];
    const times = Math.ceil(faults * share);
    return Array.from({ length: times }, (_, turn) => ({
      kind,
      place: (within * (turn + random.between(20, 80) / 100)) / times,
    }));
  });

  const common = kinds.filter((kind) => FAULTS[kind].weight);
  const cards = common.length > 0 ? common : kinds.filter((kind) => FAULTS[kind].share);
  const deck = cards.flatMap((kind) => Array(FAULTS[kind].weight ?? 1).fill(kind));
  const dealt = random.shuffle(cards);
  while (dealt.length < faults) dealt.push(...random.shuffle(deck));
  const rest = dealt
    .slice(0, Math.max(0, faults - placed.length))
    .map((kind, index, { length }) => ({ kind, place: index / length }));

  const turns = {};
  return [...random.shuffle(placed).slice(0, faults), ...rest]
    .sort((a, b) => a.place - b.place)
    .map(({ kind }) => ({
      kind,
      turn: (turns[kind] = (turns[kind] ?? -1) + 1),
      relay: random.pick(RELAYS),
      link: random.pick(['source', 'store', 'web']),
      ms: random.between(500, 6000),
      share: random.between(1, 100) / 100,
    }));
}

/** Spreads the faults evenly over the events, up to three at once. The writers keep pace with them. */
export async function runFaults(world, writers, options, say) {
  const [log, inUse, running, prepared] = [[], new Set(), new Set(), new Map()];
  const step = options.events / (options.faults + 1);
  const plan = planFaults(options);
  const isFree = (fault) => !FAULTS[fault.kind].needs(fault).some((need) => inUse.has(need));

  for (const [index, fault] of plan.entries()) {
    const { needs, hits, run, afterMs = 0 } = FAULTS[fault.kind];
    writers.allowed = Math.max(writers.allowed, Math.ceil(step * (index + 2)));
    while (writers.acknowledged < step * (index + 1) - 1) await sleep(10);

    for (const coming of plan.slice(index, index + PREPARED_AHEAD + 1)) {
      if (!FAULTS[coming.kind].prepare || prepared.has(coming)) continue;
      while (!isFree(coming)) await sleep(10);
      prepared.set(coming, await FAULTS[coming.kind].prepare(world));
    }
    while (running.size >= 3 || !isFree(fault)) await sleep(10);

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
    const done = run(world, { ...fault, prepared: prepared.get(fault) }, writers).then(
      (feltFrom) => {
        entry.startedAt = feltFrom ?? entry.startedAt;
        entry.feltUntil = Date.now() + afterMs + SETTLE_MS;
        for (const need of needs(fault)) inUse.delete(need);
        running.delete(done);
      },
    );
    running.add(done);
  }
  await Promise.all(running);
  return log;
}
