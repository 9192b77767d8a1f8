import { describeInChromium, shows, signIn, stuckShop } from './support.js';
import { recorder } from '../support/relay.js';

describeInChromium('what was sent, in the console', () => {
  test('shows why an event did not go to a destination, and what another got of it', async () => {
    const types = ['note.*'];
    const shop = await stuckShop({
      eu: { sink: recorder(), types, where: { payload: { region: '<eu>' } } },
      plain: { sink: recorder(), types, omit: ['payload.email'] },
    });
    await shop.db.append('note/1', { region: 'us', email: 'ada@example.com' }, 'note.made');
    await Promise.all(['eu', 'plain'].map((name) => shop.db.drained(name)));
    const page = await signIn(shop);

    await page.goto(`${shop.url}#/events?state=filtered`);
    await page.getByRole('button', { name: 'Seq 4', exact: true }).click();
    await shows(page.locator('.deliveries'), /eu filtered by the option "where"/);
    await page.getByRole('button', { name: 'Why: seq 4 for eu' }).click();
    await shows(page.locator('.sent'), /does not match the destination's where: .*"<eu>"/);
    await page.getByRole('button', { name: 'Content: seq 4 for plain' }).click();
    await shows(
      page.locator('.sent').last(),
      /^Payload that was sent \(schema version 1\) { "region": "us" }$/,
    );
    await page.getByRole('button', { name: /^Not sent to/ }).click();
    await shows(page.locator('.deliveries').last(), /not sent The destination takes only/);
  });
});
