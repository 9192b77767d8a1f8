import { eventually, gate } from '../support/wait.js';
import {
  button,
  comesToShow,
  confirm,
  describeInChromium,
  findKey,
  link,
  row,
  shows,
  signIn,
  stuckShop,
} from './support.js';

/** Waits until a statement has waited this long for a lock. */
const blockedFor = (db, time) =>
  eventually(async () =>
    expect(
      await db.count(`pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'
        and query like '%matched%' and now() - query_start > '${time}'`),
    ).toBe(1),
  );

describeInChromium('what takes the console a while', () => {
  test('a search keeps its filter in the address, goes on by itself and can be stopped', async () => {
    const { db, settled, ...shop } = await stuckShop();
    await db.appendSeries(300, `'item/' || n % 10`);
    await settled();
    const page = await signIn(shop);
    const [status, rows] = [page.locator('.search-progress'), page.locator('.event-row')];
    await link(page, 'Events').click();
    await shows(status, '50 events so far');
    await button(page, 'Search older events').click();
    await shows(status, '100 events so far. Events before seq 204 are not searched yet.');
    expect(await rows.count()).toBe(100);

    await page.getByLabel('Occurred since').fill('soon');
    await page.keyboard.press('Enter');
    await shows(page.getByRole('alert'), /since.* must be a time/);
    await button(page, 'Clear').click();
    await shows(status, '50 events so far');

    // The lock makes the first chunk use up the server's time, before it gets to the old orders.
    const [lock, goOn] = [await db.begin(), gate()];
    await page.route(/before=/, (route) => goOn.opened.then(() => route.continue()));
    await lock.query('lock outbox.events');
    await page.getByLabel('Key or payload contains').fill('{"total":5}');
    await page.keyboard.press('Enter');
    await blockedFor(db, '1.05 s');
    const asksOn = page.waitForRequest(/before=54/);
    await lock.query('commit');
    await asksOn;
    await shows(status, '0 events so far. Events before seq 54 are not searched yet…');
    await button(page, 'Stop').click();
    await shows(
      status,
      '0 events so far. Events before seq 54 are not searched yet. Search older events',
    );
    goOn.open();
    await button(page, 'Search older events').click();
    await shows(status, 'Found 3 events. The search is complete.');

    await page.getByLabel('Destination').selectOption('billing');
    await page.getByLabel('State').selectOption('failed');
    await button(page, 'Search').click();
    await page.reload();
    await shows(status, 'Found 1 event. The search is complete.');
    expect(await page.getByLabel('State').inputValue()).toBe('failed');
    await button(page, 'Seq 2').click();
    await shows(page.locator('.halves'), /"status": "paid".* billing failed/);
    await button(page, 'Skip all matches').click();
    await confirm(page, 'Skip 1 delivery', 'Skipped 1 delivery.');
    await shows(rows, 'skipped');
    await button(page, 'Search').click();
    await shows(status, 'No event matches.');
    await page.goBack();
    await shows(status, 'Found 3 events. The search is complete.');
    expect(await page.getByLabel('State').inputValue()).toBe('');

    await findKey(page, 'item/1');
    await link(page, 'Older events').click();
    await shows(page.locator('.version').first(), /^v10 .* n 81 91/);
    await findKey(page, 'item/');
    await shows(rows.first(), 'item/0');
  });

  test('a re-drive shows its progress, and keeps what it did when it is stopped', async () => {
    const { db, settled, ...shop } = await stuckShop();
    await db.appendSeries(1000);
    await settled();
    const page = await signIn(shop);
    const dialog = page.getByRole('dialog');
    // Rows of the first two chunks, which are of 250 events each.
    const [first, second] = [await db.begin(), await db.begin()];
    await first.query('select from outbox.deliveries where event_seq = 10 for update');
    await second.query('select from outbox.deliveries where event_seq = 300 for update');

    await page.goto(`${shop.url}#/events?type=test`);
    await button(page, 'Re-drive all matches').click();
    await button(dialog, 'Re-drive 1,000 deliveries').click();
    await blockedFor(db, '0.25 s');
    await first.query('commit');
    await shows(dialog, '250 done so far');
    expect(await dialog.getByRole('progressbar').getAttribute('value')).toMatch(/^0\.25/);
    await button(dialog, 'Stop').click();
    await shows(dialog, 'Stopped. Changes that were already made are kept.');
    await button(dialog, 'Close').click();
    await link(page, 'Audit').click();
    await shows(page.getByRole('row').nth(1), 're-drive archive 250');
    await second.query('commit');
  });

  test('a re-drive outlasts its tab, and another tab follows it and stops it', async () => {
    const { db, settled, ...shop } = await stuckShop();
    await db.appendSeries(1000);
    await settled();
    const [first, second] = [await db.begin(), await db.begin()];
    await first.query('select from outbox.deliveries where event_seq = 10 for update');
    await second.query('select from outbox.deliveries where event_seq = 300 for update');
    const closed = await signIn(shop);
    await closed.goto(`${shop.url}#/events?type=test`);
    await button(closed, 'Re-drive all matches').click();
    await button(closed.getByRole('dialog'), 'Re-drive 1,000 deliveries').click();
    await blockedFor(db, '0.25 s');
    await closed.close();
    await first.query('commit');

    const page = await signIn(shop);
    const operations = page.getByRole('list', { name: 'Operations' });
    await comesToShow(operations, /re-drive .*test started by console .* 250 done so far/);
    await button(page, 'Stop the re-drive').click();
    await confirm(page, 'Stop the re-drive', 'Stopped.');
    await operations.waitFor({ state: 'detached' });
    await second.query('commit');
  });

  test('the overview is live, rests while it is hidden, and outlasts an outage', async () => {
    const shop = await stuckShop();
    const page = await signIn(shop);
    const chart = (name) => page.getByRole('img', { name });
    const hide = (hidden) =>
      page.evaluate((value) => {
        Object.defineProperty(document, 'hidden', { value, configurable: true });
        document.dispatchEvent(new Event('visibilitychange'));
      }, hidden);

    await shop.db.rows(
      `insert into outbox.activity values ('crm', date_bin('5 s', now() - interval '5 min', 'epoch'), 500, now())`,
    );
    await shop.db.append('order/42', {}, 'order.returned');
    await comesToShow(row(page, 'billing'), 'Owed 3 Failed 1 Held 2');
    expect(await chart('Rate of crm').getAttribute('aria-label')).toMatch('at most 100/s');
    const points = await chart('Rate of crm').locator('polyline').getAttribute('points');
    expect(points.split(' ').filter((point) => point.endsWith(',0.0'))).toHaveLength(1);

    await hide(true);
    await page.evaluate(
      `{ const { fetch } = window; window.calls = 0; window.fetch = (...all) => (calls++, fetch(...all)); }`,
    );
    for (let minute = 0; minute < 3; minute++) await page.clock.runFor(60_000);
    expect(await page.evaluate('calls')).toBe(0);
    await hide(false);
    await page.waitForFunction('calls > 0');

    await shop.relay.stop();
    await comesToShow(page.getByRole('alert'), /cannot be reached. What you see is from \d\d:/);
    await shows(row(page, 'billing'), 'No rate 7');
    await button(page, 'Pause mail').click();
    await shows(page.getByRole('dialog'), 'cannot be reached. Nothing was changed.');
    await button(page, 'Close').click();
    await shop.restart();
    await comesToShow(page.getByRole('alert'), /^$/);
  });
});
