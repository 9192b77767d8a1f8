// Work on one key's history reads each of its rows a few times, and not once for each event or chunk.
import { PrunedRuns } from '../../libs/store/src/operating/pruned-runs.js';
import { administered, confirmAll } from '../support/admin.js';
import { readsFor } from '../support/cost.js';
import { recorder } from '../support/relay.js';

const EVENTS = 4000;
const ALL = { olderThan: '0s' };
const destinations = { main: { sink: { ...recorder(), keeps: 'mirror' }, types: ['*'] } };

/** Under an old snapshot, so that the indexes keep all that was delivered or removed. */
async function history(key = `'hot'`) {
  const { db, admin } = await administered(destinations);
  await db.rows(`alter table outbox.events set (autovacuum_enabled = off);
    alter table outbox.deliveries set (autovacuum_enabled = off)`);
  await db.append('hot', {}, 'created');
  await db.appendSeries(EVENTS - 1, key);
  await (await db.begin('isolation level repeatable read')).query('select');
  await confirmAll(db);
  return { db, admin };
}

test.each([
  ['pruning', {}, EVENTS, 1.2],
  ['a dry run', { dryRun: true }, EVENTS, 0.1],
  ['compacting', { compact: true }, EVENTS - 2, 3.2],
])('%s passes over no chunk twice', async (_, request, pruned, readsOfKey) => {
  const { db } = await history();
  const reads = await readsFor(db, destinations, async (admin) =>
    expect(await admin.prune({ ...ALL, ...request })).toMatchObject({ pruned }),
  );
  expect(reads.deliveries_owed_by_key).toBeGreaterThan(EVENTS / 2);
  expect(reads.deliveries_owed_by_key).toBeLessThan(1.2 * EVENTS);
  expect(reads.events_by_key).toBeLessThan(readsOfKey * EVENTS);
});

test('an earlier event that is reset between two chunks keeps the rest of its key', async () => {
  const { db, admin } = await history();
  // Pruning waits in its second chunk until the reset has committed.
  await db.rows(`create function wait_for_reset() returns trigger language plpgsql as $$ begin
      if exists (select from outbox.pruned) then
        perform from outbox.deliveries where event_seq = 1 for share;
      end if;
      return null;
    end $$;
    create trigger wait_for_reset before insert on outbox.audit execute function wait_for_reset()`);
  const resetter = await db.begin();
  await resetter.query('update outbox.deliveries set processed = false where event_seq = 1');
  let committed;
  const onProgress = () => {
    committed ??= resetter.query('commit');
  };

  const { pruned } = await admin.prune({ ...ALL, compact: true }, { onProgress });
  expect(pruned).toBeLessThan(750);
  expect(await db.count('outbox.events')).toBe(EVENTS - pruned);
});

test('what was removed is forgotten when another server answers', () => {
  const runs = new PrunedRuns();
  const chunk = [['7', '42', '900']] as const;
  runs.describe('first', []);
  runs.add([
    ['7', '40', '500'],
    ['7', '41', '800'],
  ]);
  expect(JSON.parse(runs.describe('first', chunk))).toEqual({
    7: { versions: '{[40,41]}', seqs: '{[500,800]}' },
  });
  expect(JSON.parse(runs.describe('second', chunk))).toEqual({ 7: { versions: '{}', seqs: '{}' } });
});
