import { once } from 'node:events';
import { createServer } from 'node:http';
import { adminRoutes } from 'ferrybox/admin';
import { adminOf, auditOf } from '../support/admin.js';
import { defer } from '../support/cleanup.js';
import {
  button,
  confirm,
  describeInChromium,
  findKey,
  heading,
  link,
  newPage,
  open,
  READ_ONLY_TOKEN,
  shows,
  signIn,
  standing,
  stuckShop,
  TOKEN,
} from './support.js';

async function serve(listener) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as any).port}`;
}

describeInChromium('access to the console', () => {
  test('a token leaves the address and the history, and a wrong one gets the form', async () => {
    const shop = await stuckShop();
    const page = await open(`${shop.url}#token=not-the-token-at-all`);
    await shows(page.getByRole('alert'), 'That token was not accepted.');
    await page.getByLabel('Token').fill('ключ, which no header can hold');
    await Promise.all([page.waitForResponse(/overview/), page.keyboard.press('Enter')]);
    await shows(page.getByRole('alert'), 'That token was not accepted.');
    expect(await page.content()).not.toContain('billing');

    await Promise.all([page.waitForEvent('load'), page.goto(`${shop.url}#token=${TOKEN}`)]);
    await heading(page, 'Overview').waitFor();
    const tab = await page.context().newCDPSession(page);
    const { entries } = await tab.send('Page.getNavigationHistory');
    expect(entries.map(({ url }) => url)).toEqual([
      'about:blank',
      `${shop.url}#/`,
      `${shop.url}#/`,
    ]);
    await link(page, 'Audit').click();
    await page.reload();
    await heading(page, 'Audit').waitFor();
    expect(await page.content()).not.toContain('operator/token');

    await button(page, 'Sign out').click();
    await heading(page, 'Sign in').waitFor();
    expect(await page.evaluate('sessionStorage.length + localStorage.length')).toBe(0);
    expect(await page.getByRole('alert').count()).toBe(0);
    await page.keyboard.type(`${TOKEN}\n`);
    await heading(page, 'Audit').waitFor();
  });

  test('a viewer sees everything, and no button that changes anything', async () => {
    const shop = await stuckShop();
    await shop.db.rows(`update outbox.destinations set paused_at = now() where name = 'crm'`);
    const page = await signIn(shop, { token: READ_ONLY_TOKEN });
    const changing = button(page, /Re-drive|Skip|Pause|Resume|Verify/);
    await shows(page.getByRole('banner'), 'Read-only');
    await shows(page.locator('main'), 'paused. Ask an operator to use Resume.');
    expect(await changing.count()).toBe(0);
    await link(page, 'See the failures').click();
    await page.getByText('No rate #').waitFor();
    expect(await changing.count()).toBe(0);
    await link(page, 'Show events').click();
    await button(page, 'Seq 2').click();
    await page.locator('.delivery').first().waitFor();
    expect(await changing.count()).toBe(0);
    await findKey(page, 'order/42');
    await shows(standing(page, 'billing'), 'No rate 7');
    expect(await changing.count()).toBe(0);
  });

  test('behind a cookie it needs no token, and a page of another origin changes nothing', async () => {
    const { db } = await stuckShop();
    const mount = '/deep/in/app';
    const signedIn = ({ headers }) => headers.cookie === 'user=ada';
    const routes = adminRoutes(adminOf(db), (request) =>
      signedIn(request) ? { role: 'operator', actor: 'ada' } : undefined,
    );
    // As careless as an application can be: its CORS lets every origin send cookies and headers.
    const posts = [];
    const app = await serve(async (request, response) => {
      response.setHeader('access-control-allow-origin', request.headers.origin ?? '*');
      response.setHeader('access-control-allow-credentials', 'true');
      response.setHeader('access-control-allow-headers', 'content-type, x-ferrybox-request');
      if (request.method === 'OPTIONS') return response.end();
      await routes(request, response, request.url.split('?')[0].slice(mount.length));
      if (request.method === 'POST') posts.push([signedIn(request), response.statusCode]);
    });
    const cookie = { name: 'user', value: 'ada', domain: '127.0.0.1', path: '/' };
    const options = { storageState: { cookies: [cookie] } };

    const other = await newPage(options);
    await other.goto(
      await serve((_, response) =>
        response.writeHead(200, { 'content-type': 'text/html' }).end(
          `<iframe src="${app}${mount}/"></iframe>
           <form method="post" enctype="text/plain" action="${app}${mount}/api/skip">
             <input name='{"all":true,"filter":{"type":"*' value='"}}'><button>Send</button></form>`,
        ),
      ),
    );
    expect(await other.frames()[1].locator('#app').count()).toBe(0);
    await other.evaluate(async (url) => {
      const request = { method: 'POST', credentials: 'include', body: '{"all":true}' } as const;
      const headers = { 'content-type': 'application/json', 'x-ferrybox-request': '1' };
      await fetch(url, { ...request, headers });
      await fetch(url, { ...request, mode: 'no-cors' }).catch(() => {});
    }, `${app}${mount}/api/skip`);
    await Promise.all([other.waitForResponse(/skip/), button(other, 'Send').click()]);
    expect(posts).toEqual(Array(3).fill([true, 403]));

    const page = await open(app + mount, options);
    await button(page, 'Pause mail').click();
    await confirm(page, 'Pause mail', 'mail is paused.');
    expect(await button(page, 'Sign out').count()).toBe(0);
    expect(await auditOf(db)).toEqual([
      { action: 'pause', destination: 'mail', count: 1, actor: 'ada' },
    ]);
  });
});
