import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { startRelay } from 'ferrybox/relay';
import { sleep } from '../support/wait.js';

const CITIES = ['Lisbon', 'Ghent', 'Tromsø', 'Kraków', 'Cork'];
const NEXT = { placed: 'paid', paid: 'shipped' };

/** A shop for the picture. Its billing service refuses francs, which a few orders are in. */
export async function openShop(db) {
  const receiver = createServer(async (request, response) => {
    const { data } = JSON.parse(await text(request));
    if (request.url !== '/billing' || data.currency !== 'CHF') response.writeHead(204).end();
    else response.writeHead(422).end(`No VAT rate is set for CHF (order ${data.id})`);
  });
  await once(receiver.listen(0, '127.0.0.1'), 'listening');
  const webhook = (path) => ({
    sink: 'webhook',
    url: `http://127.0.0.1:${(receiver.address() as any).port}/${path}`,
    secret: `whsec_${randomBytes(32).toString('base64')}`,
  });
  const store = (mode, table) => ({ sink: 'postgres', url: db.url, mode, table });
  const token = randomBytes(24).toString('hex');
  const options: any = {
    database: db.url,
    migrate: true,
    logLevel: 'silent',
    http: { host: '127.0.0.1', port: 0 },
    admin: { token },
    destinations: {
      archive: store('log', 'archive'),
      billing: { ...webhook('billing'), types: ['order.*'] },
      customers: { ...store('mirror', 'customers'), types: ['customer.*'] },
      mail: { ...webhook('mail'), types: ['order.placed'], sideEffect: true, from: 'now' },
      orders: { ...store('mirror', 'orders'), types: ['order.*'] },
      warehouse: { ...webhook('warehouse'), types: ['order.paid'], rateLimit: { events: 8 } },
    },
  };
  const relay = await startRelay(options);

  const append = (type, key, payload) =>
    db.rows('select outbox.append($1, $2, $3)', [type, key, JSON.stringify(payload)]);
  const save = (order) => append(`order.${order.status}`, `order/${order.id}`, order);
  let open = [];
  let id = 41_000;

  /** One second of trade: each order moves on a step, and new ones come in. */
  async function trade(orders, francs) {
    const second = sleep(1000);
    open = open.flatMap((one) => (NEXT[one.status] ? { ...one, status: NEXT[one.status] } : []));
    for (let n = 0; n < orders; n++) {
      const customer = ++id % 977;
      const currency = francs && n === 0 ? 'CHF' : 'EUR';
      const lines = [{ sku: `TEA-${id % 40}`, quantity: 1 + (id % 3) }];
      open.push({ id, status: 'placed', customer, currency, total: 990 + (id % 90) * 55, lines });
      if (Math.random() < 0.3)
        await append('customer.changed', `customer/${customer}`, { city: CITIES[id % 5] });
    }
    for (const order of open) await save(order);
    await second;
  }

  return { options, trade, url: `http://127.0.0.1:${relay.port}/console/#token=${token}` };
}
