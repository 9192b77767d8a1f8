import { Endpoints } from 'ferrybox/endpoints';
import { HOOKS } from '../endpoints/support.js';
import { defer } from '../support/cleanup.js';
import { receiver } from '../support/http.js';
import { comesToShow, describeInChromium, link, row, shows, signIn, stuckShop } from './support.js';

describeInChromium("customers' endpoints, in the console", () => {
  test('lists them with their errors, and leads to what one is owed', async () => {
    const destinations: any = { hooks: HOOKS };
    const shop = await stuckShop(destinations);
    const endpoints = new Endpoints({ database: shop.db.url, destinations }, 'hooks');
    defer(() => endpoints.close());
    const [broken, fine] = [await receiver(() => 500), await receiver()];
    const { id } = await endpoints.create({ tenant: '<b>acme', url: `${broken.url}/a-token` });
    await endpoints.create({ tenant: 'globex', url: fine.url });
    await endpoints.create({ tenant: '<b>acme', url: fine.url });
    await shop.db.append('invoice/1', { tenant: '<b>acme' }, 'invoice.paid');
    const page = await signIn(shop);

    await comesToShow(row(page, 'hooks'), "Some customers' endpoints have errors.");
    await link(row(page, 'hooks'), 'See the failures').click();
    await shows(page.locator('.failure'), new RegExp(`hooks ?/${id} 1 retrying`));
    await page.goBack();
    await page.getByRole('link', { name: 'Endpoints' }).click();
    await shows(page.locator('table'), /globex .* active/);
    await page.getByLabel('State').selectOption('failing');
    await page.getByRole('button', { name: 'Search', exact: true }).click();
    await shows(
      page.locator('tbody'),
      new RegExp(
        `^<b>acme http://127.0.0.1:${broken.port} ${id} failing .* 1 The webhook answered 500$`,
      ),
    );
    await page.getByRole('link', { name: '1', exact: true }).click();
    await shows(page.locator('.event-row'), /invoice\/1.*retrying/);

    // Two endpoints of one destination count as one destination.
    await page.goto(`${shop.url}#/timeline?key=invoice/1`);
    await page.getByRole('button', { name: 'Not sent to 3 other destinations' }).click();
    await shows(
      page.locator('.deliveries').last(),
      /^billing not sent .* crm not sent .* mail not sent/,
    );
  });
});
