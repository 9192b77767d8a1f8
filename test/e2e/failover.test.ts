import { ensureDatabase } from '../../apps/example/dev/src/local-postgres.js';
import { startMailbox } from '../../apps/example/dev/src/mailbox.js';
import { defer } from '../support/cleanup.js';
import { CLUSTER_PROGRAMS, startCluster } from '../support/cluster.js';
import { connectTo, emptyDatabase } from '../support/database.js';
import { receiver, SECRET } from '../support/http.js';
import { built, cli } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { ADA, startApp, TEA } from '../support/shop.js';
import { eventually, range } from '../support/wait.js';

describeWith(CLUSTER_PROGRAMS, 'the shop', () => {
  test('takes and delivers orders across a failover that loses some, with no command run', async () => {
    const cluster = await startCluster(defer);
    const db = connectTo(await ensureDatabase(cluster.url, 'shop'));
    const [reports, partner, mails] = [await emptyDatabase(), await receiver(), []];
    const mailbox = await startMailbox((mail) => mails.push(mail));
    defer(mailbox.close);
    const env = {
      SMTP_URL: mailbox.url,
      DATABASE_URL: db.url,
      REPORTS_DATABASE_URL: reports.url,
      WEBHOOK_URL: partner.url,
      WEBHOOK_SECRET: SECRET,
    };
    const ferrybox = (...args) =>
      cli([...args, '--config', built('apps/example/worker/src/outbox.options.js')], { env })
        .exited;
    expect(await ferrybox('migrate')).toMatchObject({ code: 0 });
    const [api, worker] = await Promise.all([startApp('api', env), startApp('worker', env)]);

    const ada = (await api.send('POST', '/customers', ADA)).body;
    /** As a client would: while the shop answers 503, it tries again under the same key. */
    async function place(key) {
      for (;;) {
        const order = { customerId: ada.id, lines: TEA };
        const { status, body } = await api.send('POST', '/orders', order, {
          'idempotency-key': key,
        });
        if (status !== 503) return (expect(status).toBe(201), body.id);
      }
    }
    const placeFive = (name) => Promise.all(range(5).map((n) => place(`${name}-${n}`)));
    const change = async (id, quantity) =>
      expect(
        await api.send('PATCH', `/orders/${id}`, { lines: [{ ...TEA[0], quantity }] }),
      ).toMatchObject({ status: 200 });

    const kept = await placeFive('kept');
    await db.drained();
    const standby = await cluster.standby();
    await standby.lag();
    const lost = await placeFive('lost');
    for (const quantity of [7, 8, 9]) await change(kept[0], quantity);
    await db.drained();

    // These orders come while there is no primary.
    await cluster.primary.stop('crash');
    expect((await api.send('GET', `/orders/${kept[0]}`)).status).toBe(503);
    const [later] = await Promise.all([placeFive('later'), standby.promote()]);
    // Its version is lower than the one that the mirror has from the old primary.
    await change(kept[0], 3);
    await db.drained();

    const ids = [...kept, ...later].toSorted();
    expect(await db.column('select id from orders order by id')).toEqual(ids);
    expect(
      await reports.column(
        `select payload from order_mirror where payload ->> 'id' = any ($1) order by key collate "C"`,
        [ids],
      ),
    ).toEqual(
      await Promise.all(ids.map(async (id) => (await api.send('GET', `/orders/${id}`)).body)),
    );
    expect(await reports.column('select id from audit_log')).toEqual(
      expect.arrayContaining(await db.column('select id from outbox.events')),
    );

    // The projections are in the shop's own database, so they went back with it.
    const days = (await api.send('GET', '/revenue')).body;
    const sum = (field) => days.reduce((total, day) => total + day[field], 0);
    expect([sum('orders'), sum('total')]).toEqual([10, 9 * 900 + 3 * 450]);
    expect((await api.send('GET', '/search?q=tea')).body.map(({ id }) => id).sort()).toEqual(ids);

    // Each side effect went once, and the partner can tell which history it is from.
    const everyId = [...ids, ...lost].toSorted();
    expect(mails.map(({ source }) => /Subject: Your order (\S+)/.exec(source)[1]).sort()).toEqual(
      everyId,
    );
    const messages = partner.requests.map(({ body }) => JSON.parse(body));
    const ordersIn = (some) => some.map(({ data }) => data.id).sort();
    expect(ordersIn(messages)).toEqual(everyId);
    expect(ordersIn(messages.filter(({ epoch }) => Number(epoch) > 0))).toEqual(later.toSorted());

    await eventually(async () =>
      expect(
        await db.column(
          'select destination from outbox.status where divergence is not null order by 1',
        ),
      ).toEqual(['audit', 'open', 'orders']),
    );
    expect(await ferrybox('status', '--check')).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('ferrybox restored'),
    });
    for (const app of [api, worker])
      expect((await app.send('GET', '/health/ready')).status).toBe(200);
  }, 120_000);
});
