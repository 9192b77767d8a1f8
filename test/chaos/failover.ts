import { setTimeout as sleep } from 'node:timers/promises';
import { range } from '../support/wait.js';
import { persist, waitAtMost } from './persist.js';
import { heldByStores } from './store.js';

/** The most events that the writers add beyond their schedule, for a failover to lose. */
const SPARE = 1000;
const CATCH_UP_MS = 30_000;
const STORED_MS = 10_000;
const CATCH_MS = 3000;

/** Promotes a standby of the source, under live writers. Returns the time at which the primary ended. */
export async function failOver(world, { lossy, ms }, writers) {
  const { source } = world;
  const standby = await source.cluster.standby();
  // The report of one loss would hide whether the next is reported.
  await world.operator.lookAndAcknowledge();

  let laggedFrom, call;
  if (lossy) {
    await letTheWebhookCatchUp(source, writers);
    world.lagging = true;
    await world.damage;
    await world.managing;
    await standby.catchUp();
    laggedFrom = Date.now();
    await standby.lag();
    const firstLost = writers.ledger.length;
    writers.spare = Math.max(0, writers.acknowledged - writers.allowed) + SPARE;
    await sleep(ms / 4);
    const isHeld = async () => {
      const numbers = range(writers.ledger.length - firstLost, firstLost);
      return (await heldByStores(world.store.pool, numbers).catch(() => [])).length > 0;
    };
    await waitAtMost(STORED_MS, isHeld);
    // Enough for another call, if the writers have used up the rest.
    writers.spare += 100;
    // The confirmation of a lost event is to come when its seq is another's.
    call = await world.receiver.catchCall((n) => n >= firstLost, CATCH_MS);
  }

  const killedAt = Date.now();
  await standby.promote(lossy ? 'crash' : 'cleanly');
  const promotedAt = Date.now();
  const written = writers.acknowledged;
  world.failovers.push({ laggedFrom, killedAt, promotedAt });
  source.movePool();
  if (lossy) await persist(() => writers.countLosses(laggedFrom, promotedAt));
  world.receiver.discount(writers.gone);
  world.lagging = false;

  // The writers find the new primary first, so the lost seqs are in use again when the relays come.
  await waitAtMost(CATCH_MS, () => writers.acknowledged >= written);
  writers.spare = 0;
  call?.answer();
  source.moveRelays();
  return killedAt;
}

/** Behind a long queue, it would never be sent the events that are about to be lost. */
async function letTheWebhookCatchUp({ pool }, writers) {
  const queue = `select from outbox.deliveries where destination = 'hook' and not processed and not history offset 300 limit 1`;
  writers.paused = true;
  await waitAtMost(
    CATCH_UP_MS,
    async () => (await persist(() => pool.query(queue))).rowCount === 0,
  );
  writers.paused = false;
}
