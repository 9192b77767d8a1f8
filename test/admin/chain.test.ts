import { randomUUID } from 'node:crypto';
import { administered, client, serve, TOKENS } from '../support/admin.js';
import { cli } from '../support/processes.js';
import { recorder } from '../support/relay.js';

let db, admin;
beforeEach(async () => ({ db, admin } = await administered({ main: { sink: recorder() } })));

const caused = (type, causationId, { id = null, ...more } = {}) =>
  db.value(`select outbox.append($1, null, '{}', id => $2, metadata => $3)`, [
    type,
    id,
    { causationId, ...more },
  ]);
const shape = ({ links }) => links.map(({ type, depth }) => `${type} ${depth}`);

async function family() {
  const placed = await caused('placed', 'request-7\u001b[2J', { correlationId: 'c' });
  const invoiced = await caused('invoiced', placed, { correlationId: 'c' });
  await caused('packed', placed);
  const mailed = await caused('mailed', invoiced.toUpperCase());
  await caused('booked', invoiced);
  // So that the walk takes several chunks.
  await db.appendSeries(1000);
  await caused('bounced', mailed);
  return { placed, invoiced };
}

test('a chain has the causes of an event, and all that came of it', async () => {
  const { placed, invoiced } = await family();
  const chain = await admin.chain(invoiced);
  expect(shape(chain)).toEqual(['placed -1', 'invoiced 0', 'mailed 1', 'bounced 2', 'booked 1']);
  expect(chain).toMatchObject({ outside: 'request-7\u001b[2J', complete: true });
  expect(chain.links[0]).toMatchObject({ id: placed, deliveries: [{ state: 'pending' }] });

  const api = client(await serve(admin), TOKENS.viewerToken);
  expect((await api.get('chain?event=2')).body).toEqual(chain);
  const hurried = await admin.chain(' 2 ', { timeoutMs: 0 });
  expect([shape(hurried).length, hurried.complete]).toEqual([4, false]);
});

test('the command draws it, and prints no control character', async () => {
  await family();
  const { stdout, code } = await cli(['chain', '2'], { env: { DATABASE_URL: db.url } }).exited;
  expect([code, stdout.replace(/ {2}seq .*main: pending/g, '')]).toEqual([
    0,
    String.raw`Caused by request-7\u001b[2J, which is not in this outbox.
  placed
>   invoiced
      mailed
        bounced
      booked
`,
  ]);
});

test('a circle of ids ends, and a long chain is cut', async () => {
  const [a, b] = [randomUUID(), randomUUID()];
  await caused('a', b, { id: a });
  await caused('b', a, { id: b });
  const circle = await admin.chain(a);
  expect([shape(circle), circle.outside]).toEqual([['b -1', 'a 0'], null]);

  await db.rows(
    `select outbox.append('many', null, '{}', metadata => $1) from generate_series(1, 300)`,
    [{ causationId: b }],
  );
  const wide = await admin.chain(b);
  expect([wide.links.length, wide.complete]).toEqual([202, false]);
});

test('an event that is not there, or not named, is an error', async () => {
  await expect(admin.chain('7')).rejects.toThrow('No event has the seq or id 7');
  await expect(admin.chain('order/42')).rejects.toThrow('must be the seq or the id of an event');
});

test('the metadata filter finds and re-drives, and the audit does not keep its text', async () => {
  await family();
  const filter = { metadata: '{"correlationId":"c"}' };
  expect((await admin.events(filter)).events.map(({ type }) => type)).toEqual([
    'invoiced',
    'placed',
  ]);
  expect(await admin.redrive({ filter })).toMatchObject({ changed: 2 });
  expect(await db.column('select detail from outbox.audit')).toMatchObject([
    { filter: { metadata: '...' } },
  ]);
  await expect(admin.events({ metadata: 'c' })).rejects.toThrow('JSON that the metadata contains');
});
