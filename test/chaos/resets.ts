import { setTimeout as sleep } from 'node:timers/promises';
import { idOf } from './ledger.js';
import { persist } from './persist.js';

const CATCH_MS = 10_000;

// Negative, beside the writers' own in their table, which then shows whether a failover lost a reset.
let lastTransaction = 0;

/** Deletes some events from the stores, and resets their flags for every destination. */
export async function damageAndReset(world, { share }, { ledger, gone }) {
  // Half of the resets take the newest events, which are the ones in flight.
  const end = Math.round(ledger.length * Math.min(1, 2 * share));
  const numbers = [];
  for (let n = Math.max(0, end - 2000); n < end; n++)
    if (ledger[n].state === 'acknowledged' && !gone.has(n)) numbers.push(n);

  // Nothing but verify would bring rows back whose reset is then lost.
  if (world.lagging) await reset(world, numbers);
  else await (world.damage = damage(world, numbers).then(() => reset(world, numbers)));

  // Chance alone would seldom put a reset inside a call, so one event is reset again during its call.
  const wanted = new Set(numbers);
  const call = await world.receiver.catchCall((n) => wanted.has(n), CATCH_MS);
  if (!call) return;
  await sleep(5);
  await reset(world, [call.n]).finally(call.answer);
}

function damage(world, numbers) {
  return persist(() =>
    world.store.pool.query(
      `with rows as (delete from log where id = any ($1)),
         filtered as (delete from chosen where (payload ->> 'n')::int = any ($2))
       delete from mirror where (payload ->> 'n')::int = any ($2)`,
      [numbers.map(idOf), numbers],
    ),
  );
}

export function reset(world, numbers) {
  return persist(async () => {
    const [at, transaction] = [Date.now(), --lastTransaction];
    await world.source.pool
      .query(
        `with recorded as (insert into transactions values ($2))
         update outbox.deliveries set processed = false where event_seq in (select seq from outbox.events where id = any ($1))`,
        [numbers.map(idOf), transaction],
      )
      .catch((error) => {
        if (error.code === '40P01')
          world.problems.push("an operator's reset was a deadlock's victim");
        throw error;
      });
    world.resets.push({ numbers, at, transaction, endedAt: Date.now() });
  });
}
