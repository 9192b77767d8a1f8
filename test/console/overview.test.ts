import { receiver } from '../support/http.js';
import {
  button,
  comesToShow,
  confirm,
  describeInChromium,
  row,
  shows,
  signIn,
  stuckShop,
} from './support.js';

describeInChromium('the overview', () => {
  test('names a captured table that is missing events', async () => {
    const { db, ...shop } = await stuckShop();
    await db.rows(`create table "<b>" (id integer primary key);
      select outbox.add_capture('"<b>"', null, null, null, '{}', false); drop table "<b>"`);
    const page = await signIn(shop);
    await shows(page.getByRole('alert'), /The table public."<b>" has been dropped.*capture remove/);
    await shows(page.locator('.page-head'), '1 captured table may be missing events.');
  });

  test('marks a count that is an estimate', async () => {
    const { db, ...shop } = await stuckShop();
    await db.rows(`insert into outbox.deliveries (destination, event_seq, key_id, lane, bytes, held)
      select 'archive', -n, 0, 0, 2, true from generate_series(1, 12000) n`);
    const page = await signIn(shop);
    await shows(row(page, 'archive'), /about 1\d,\d{3}.*about 1\d,\d{3}/);
    await shows(page.locator('.totals'), /Owed\s*about 1\d,\d{3}/);
  });

  test('says what has stopped, and offers its own button where the status names a command', async () => {
    let status = 204;
    const { url } = await receiver(() => status);
    const { db, ...shop } = await stuckShop({ partner: { sink: 'webhook', url, types: ['gone'] } });
    const page = await signIn(shop);
    status = 410;
    await db.append('k', {}, 'gone');
    await comesToShow(
      row(page, 'partner'),
      /stuck .*asked for no more events.* use Resume.*answered 410/,
    );
    await shows(page.locator('.page-head'), 'partner is stuck');

    await db.rows(`update outbox.stores set diverged = 'lost', gap_times = tstzrange('2020-01-01Z', now())
      where destination = 'archive'`);
    await comesToShow(row(page, 'archive'), /To send them again, use Re-drive.* with Verify/);
    await button(row(page, 'archive'), 'Re-drive').click();
    await shows(
      page.getByRole('dialog'),
      /Delivered since 2020-01-01.* deliveries will be sent again/,
    );
    await page.keyboard.press('Escape');

    status = 204;
    await button(row(page, 'partner'), 'Resume').click();
    await confirm(page, 'Resume partner', 'partner is running.');
    await db.drained('partner');
  });
});
