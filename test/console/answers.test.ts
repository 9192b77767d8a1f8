import { auditOf } from '../support/admin.js';
import { recorder, register } from '../support/relay.js';
import { eventually, range } from '../support/wait.js';
import {
  button,
  comesToShow,
  confirm,
  describeInChromium,
  findKey,
  heading,
  link,
  row,
  shows,
  signIn,
  standing,
  stuckShop,
} from './support.js';

const TIME = String.raw`\d{4}-\d\d-\d\d \d\d:\d\d:\d\d`;

/** The server does what these requests ask, and the browser gets no answer. */
const loseAnswers = (page, path, times) =>
  page.route(`**/api/${path}`, (route) => route.fetch().then(() => route.abort()), { times });

describeInChromium('did it arrive?', () => {
  test('a key with many events: where it stands, what blocks it, and what has arrived before', async () => {
    const { db, settled, ...shop } = await stuckShop();
    for (const n of range(23)) await db.append('order/42', { n }, 'order.changed');
    await settled();
    await register(db, {
      late: { sink: recorder(), types: ['order.placed'], sideEffect: true, from: 'now' },
    });
    await db.rows('delete from outbox.backfills');
    const page = await signIn(shop);
    const dialog = page.getByRole('dialog');
    await findKey(page, 'order/42');
    await shows(standing(page, 'mail'), 'delivered v1');
    await shows(
      standing(page, 'billing'),
      /failed v2 · after \d+ attempts? · 24 more waiting · v1 was delivered .* No rate 7/,
    );
    await shows(page.locator('.version').first(), 'billing held waits for v2, which has failed');

    await button(page, 'Skip seq 26 for billing').click();
    await shows(dialog, /stays blocked .* order\/42 v2 \(seq 2\) has failed for billing/);
    expect(await dialog.innerText()).not.toMatch(/no longer wait/);
    await button(dialog, 'Cancel').click();

    await button(page, 'Send late the events that it never got').click();
    await confirm(page, 'Send 1 event', 'Queued 1 event for late.');
    await shows(standing(page, 'late'), 'pending v1');

    await db.rows(
      `update outbox.destinations set paused_at = now() where name in ('archive', 'billing')`,
    );
    await db.rows(`update outbox.deliveries set processed = false where event_seq = 2`);
    await comesToShow(
      standing(page, 'archive'),
      new RegExp(`pending v2 .* Last delivered ${TIME} · Queued again ${TIME}`),
    );
    await shows(
      standing(page, 'billing'),
      new RegExp(`pending v2 .* Last attempt ${TIME} No rate 7`),
    );
    await comesToShow(standing(page, 'archive'), 'The destination is paused. Use Resume');
    await button(standing(page, 'archive'), 'Resume').click();
    await confirm(page, 'Resume archive', 'archive is running.');
    await comesToShow(standing(page, 'archive'), 'delivered v26');
  });

  test('a skip takes only the failures that it showed, and the audit links to them', async () => {
    const { db, settled, ...shop } = await stuckShop();
    const page = await signIn(shop);
    await link(page, 'See the failures').click();
    await button(page, /^Skip the failures/).click();
    await shows(page.getByRole('dialog'), '1 delivery will be skipped. order/42 v2');
    for (const n of range(10)) await db.append(`order/${n}`, { refuse: 'No rate 8' }, 'order.paid');
    await settled();
    await confirm(page, 'Skip 1 delivery', 'Skipped 1 delivery.');
    await comesToShow(page.locator('.failure'), '10 failed');

    await button(page, /^Affected keys of/).click();
    const keys = page.getByRole('list', { name: 'Keys' }).getByRole('link');
    await eventually(async () => expect(await keys.count()).toBe(10));
    await link(page, 'Show events').click();
    await page.getByLabel('Cause').waitFor();
    expect(await page.getByLabel('Event id').isVisible()).toBe(false);
    await button(page, 'Skip all matches').click();
    await confirm(page, 'Skip 10 deliveries', 'Skipped 10 deliveries.');

    await link(page, 'Audit').click();
    await link(page, 'all 10').click();
    await shows(page.locator('.search-progress'), 'Found 10 events. The search is complete.');
    await page.goBack();
    await link(page.getByRole('row').nth(2), 'order/42').click();
    await heading(page, 'order/42').waitFor();
  });

  test('a search takes what people paste', async () => {
    const { db, ...shop } = await stuckShop();
    await db.append('order/41007', { lines: [{ sku: 'TEA-7' }] }, 'order.placed');
    await db.append('order/9 ', {}, 'order.placed');
    const page = await signIn(shop);
    const rows = page.locator('.event-row');

    await findKey(page, '41007');
    await shows(rows, 'order/41007');
    await findKey(page, 'order/9');
    await shows(rows, 'order/9\\u0020');
    await findKey(page, 'order/42 ');
    await shows(standing(page, 'billing'), 'failed v2');

    await link(page.getByRole('navigation'), 'Events').click();
    await page.getByLabel('Key or payload contains').fill('{"sku":"TEA-7"}');
    await page.keyboard.press('Enter');
    await shows(rows, 'order/41007');
    await page.getByLabel('Occurred since').fill(await rows.locator('time').innerText());
    await page.keyboard.press('Enter');
    await page.waitForURL(/since=/);
    await shows(page.locator('.search-progress'), 'Found 1 event. The search is complete.');

    await page.goto(`${shop.url}#/events?payload={"sku":"TEA-7"}`);
    await shows(page.locator('main'), /No event matches. Similar events .* order\/41007/);
    expect(await button(page, 'Skip all matches').count()).toBe(0);
  });

  test('a search keeps its place through Back, and its rows follow their deliveries', async () => {
    const { db, settled, ...shop } = await stuckShop();
    await db.appendSeries(160);
    await settled();
    const page = await signIn(shop);
    const rows = page.locator('.event-row');
    await page.goto(`${shop.url}#/events?type=test`);
    for (const total of [50, 100]) {
      await shows(
        page.locator('.search-progress'),
        `${total} events so far. Events before seq ${164 - total} are not searched yet.`,
      );
      await button(page, 'Search older events').click();
    }
    const key = rows.nth(120).getByRole('link');
    await key.scrollIntoViewIfNeeded();
    const place = await key.boundingBox();
    await key.click();
    await heading(page, 'k40').waitFor();
    await page.goBack();
    await eventually(async () => expect(await key.boundingBox()).toEqual(place));
    expect(await page.locator(':focus').innerText()).toBe('k40');

    const lock = await db.begin();
    await lock.query('lock archive');
    await button(page, 'Re-drive all matches').click();
    await confirm(page, 'Re-drive 160 deliveries', 'Queued 160 deliveries to be sent again.');
    await shows(rows.nth(120), 'pending');
    await lock.query('commit');
    await comesToShow(rows.locator('.states'), /^(1 delivered,?){150}$/);
  });

  test('a change whose answer is lost is reported as it turned out, and is made once', async () => {
    const shop = await stuckShop();
    const page = await signIn(shop);
    const dialog = page.getByRole('dialog');
    await findKey(page, 'order/42');
    await button(standing(page, 'mail'), 'Re-drive seq 1 for mail').click();
    await dialog.getByLabel('Repeat the side effect').check();
    await shows(dialog, '1 delivery will be sent again.');
    await loseAnswers(page, 'redrive', 1);
    await confirm(page, 'Re-drive 1 delivery', 'Queued 1 delivery to be sent again.');
    await shop.db.drained('mail');
    expect(shop.mail.labels()).toEqual(['order/42@1', 'order/42@1']);

    await link(page, 'Overview').click();
    for (const [verb, losses, outcome] of [
      ['Pause', 1, /^mail is paused\.$/],
      ['Resume', 3, 'it is not known whether this was done'],
    ]) {
      await button(page, `${verb} mail`).click();
      await shows(dialog, 'Equivalent SQL');
      await loseAnswers(page, String(verb).toLowerCase(), losses);
      await confirm(page, `${verb} mail`, outcome);
    }
    await shows(row(page, 'mail'), 'caught up');
    expect((await auditOf(shop.db)).map(({ action, count }) => `${action} ${count}`)).toEqual([
      'reset 1',
      'pause 1',
      'resume 1',
    ]);
  });
});
