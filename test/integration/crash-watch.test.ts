import { randomUUID } from 'node:crypto';
import { outboxDatabase } from '../support/database.js';
import { recorder, register, runRelay } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';

test.each([
  ['three relays that are gone', 'failed', () => range(3).map(() => randomUUID())],
  ['one relay that is gone, again and again', 'delivered', () => Array(3).fill(randomUUID())],
  ['a relay that lives, among others', 'delivered', (alive) => [randomUUID(), randomUUID(), alive]],
])(
  'an event whose calls were begun by %s, and never seen to return, is %s',
  async (_, state, watchersOf) => {
    const db = await outboxDatabase();
    const destinations = { main: { sink: recorder() } };
    await register(db, destinations);
    await db.append('a');
    const alive = await db.value(`insert into outbox.leases (id, renewed_at, expires_at)
    values (gen_random_uuid(), now(), now() + '1 hour') returning id`);
    for (const lease of watchersOf(alive))
      await db.rows(`select outbox.record_call($1, 'main', '{1}', false)`, [lease]);

    await runRelay(db, destinations);
    await eventually(async () =>
      expect(await db.value('select state from outbox.event_deliveries')).toBe(state),
    );
  },
);
