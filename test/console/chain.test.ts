import { describeInChromium, heading, link, shows, signIn, stuckShop } from './support.js';

describeInChromium('a chain in the console', () => {
  test('leads from an event to its cause and its effects, and shows a cancelled one', async () => {
    const shop = await stuckShop();
    await shop.db
      .rows(`select outbox.append('order.<reminded>', null, '{}', deliver_at => now() + '1 day', cancel_key => 'r',
      metadata => jsonb_build_object('causationId', id)) from outbox.events where seq = 1`);
    await shop.db.rows(`select outbox.cancel('r')`);
    const page = await signIn(shop);

    await page.goto(`${shop.url}#/events?metadata={}&state=cancelled`);
    await page.getByRole('button', { name: 'Seq 4', exact: true }).click();
    await shows(page.locator('.deliveries'), /archive cancelled .* billing cancelled/);
    expect(await page.locator('.deliveries button').count()).toBe(0);

    await link(page, 'Causes and effects').click();
    await heading(page, 'Causes and effects').waitFor();
    await shows(
      page.getByRole('list', { name: 'Chain' }),
      /order.placed order\/42 seq 1 .* 3 delivered order.<reminded> seq 4 .* 2 cancelled/,
    );
    await shows(page.locator('.chain [aria-current]'), 'seq 4');
  });
});
