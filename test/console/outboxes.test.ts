import { Refusal } from 'ferrybox';
import { runRelayOver, twoDatabases } from '../support/outboxes.js';
import { recorder } from '../support/relay.js';
import {
  button,
  comesToShow,
  confirm,
  describeInChromium,
  heading,
  link,
  open,
  row,
  shows,
} from './support.js';

const token = 'a-token-for-all-outboxes';

describeInChromium('with several outboxes', () => {
  test('the first page has all of them, and every page after it is about the one that was chosen', async () => {
    const { acme, globex, outboxes } = await twoDatabases();
    const sink = recorder({
      before(_, { outbox }) {
        if (outbox === 'globex') throw new Refusal('<b>No</b> such customer');
      },
    });
    const relay = await runRelayOver(
      { ...outboxes, initech: { ...acme.entry, schema: 'initech' } },
      { billing: { sink } },
      { http: { host: '127.0.0.1', port: 0 }, admin: { token } },
    );
    await Promise.all([acme.append('order/1'), globex.append('order/2')]);

    const page = await open(`${relay.consoleUrl}#token=${token}`);
    const rows = page.locator('.outbox-row');
    await comesToShow(
      rows,
      /^globex 1 stuck .*<b>No<\/b> such customer.*initech unavailable .*holds no outbox.*acme 1 caught up/,
    );
    await shows(page.locator('.page-head'), '3 outboxes: globex and initech need attention.');

    await link(page, 'globex').click();
    await heading(page, 'Overview').waitFor();
    expect(await page.title()).toBe('Overview · globex · Ferrybox');
    await button(row(page, 'billing'), 'Pause billing').click();
    await confirm(page, 'Pause billing', /paused/i);
    const paused = 'outbox.destinations where paused_at is not null';
    expect([await acme.db.count(paused), await globex.db.count(paused)]).toEqual([0, 1]);

    await link(page.getByRole('navigation'), 'Events').click();
    await shows(page.locator('.event-row'), 'order/2');
    await link(page, 'Outboxes').click();
    await heading(page, 'Outboxes').waitFor();
  });
});
