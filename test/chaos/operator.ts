// All that a person does in a run: look at the status, acknowledge a loss, and repair the mirrors at the end.
import { setTimeout as sleep } from 'node:timers/promises';
import { persist, waitAtMost } from './persist.js';
import { heldByStores } from './store.js';

const MIRRORS = ['mirror', 'chosen'];

export function onCall(world, writers, { patience }) {
  const ask = async (sql) => (await persist(() => world.source.pool.query(sql))).rows[0];
  const isDiverged = async () =>
    (await ask('select bool_or(divergence is not null) from outbox.status')).bool_or;
  const acknowledged = new Set();
  let goneBefore = 0;

  async function must(command, codes = [0]) {
    const { code, output } = await world.ferrybox(command);
    if (!codes.includes(code as number))
      world.problems.push(`"${command}" exited with ${code}: ${output}`);
  }

  const operator = {
    /** For each failover: events lost and events that stores held, both unacknowledged, and whether that was reported. */
    looks: [],

    async lookAndAcknowledge() {
      if (world.failovers.length === 0 && !(await isDiverged())) return;
      let held, diverged;
      await waitAtMost(patience * 1000, async () => {
        diverged = await isDiverged();
        const unacknowledged = [...writers.gone].filter((n) => !acknowledged.has(n));
        held = await persist(() => heldByStores(world.store.pool, unacknowledged));
        return diverged || held.length === 0;
      });
      // Its exit code alone would not do, as other faults make a destination stuck.
      const reported = diverged && (await world.ferrybox('status --check')).code === 1;
      operator.looks.push({ lost: writers.gone.size - goneBefore, held: held.length, reported });
      goneBefore = writers.gone.size;
      for (const n of held) acknowledged.add(n);
      if (diverged) await must('restored --yes');
    },

    /** Waits, with no help from anyone, for as long as the relays make progress. */
    async waitForDelivery() {
      const sql = `select (select count(*) from outbox.deliveries where not processed)::int as owed,
        (select sum(done_seq) from outbox.backfills) as backfill, (select sum(reset_seq) from outbox.stores) as refill,
        (select count(*) from outbox.destinations)::int as destinations`;
      const end = {
        owed: 0,
        backfill: null,
        refill: null,
        destinations: world.lateAddedAt ? 8 : 7,
      };
      for (let last, movedAt = 0; ; await sleep(500)) {
        const state = JSON.stringify(await ask(sql));
        if (state === JSON.stringify(end)) return;
        if (state !== last) [last, movedAt] = [state, performance.now()];
        if (performance.now() - movedAt > patience * 1000)
          return void world.problems.push(`delivery stopped at ${last}`);
      }
    },

    async repair() {
      await operator.lookAndAcknowledge();
      for (const name of MIRRORS) await must(`verify ${name} --repair`, [0, 1]);
      await operator.waitForDelivery();
      for (const name of MIRRORS) await must(`verify ${name}`);
      await must('status --check');
    },
  };
  return operator;
}
