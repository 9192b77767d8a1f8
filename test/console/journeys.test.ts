import { auditOf } from '../support/admin.js';
import { eventually } from '../support/wait.js';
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

describeInChromium('an operator in the console', () => {
  test('sees why order/42 did not reach billing, and sends it again in two clicks', async () => {
    const shop = await stuckShop();
    const page = await signIn(shop);
    const dialog = page.getByRole('dialog');
    await shows(row(page, 'billing'), /stuck Owed 2 Failed 1 Held 1 .*The first error: No rate 7/);

    await findKey(page, 'order/42');
    await shows(
      standing(page, 'billing'),
      /failed v2 · after \d+ attempts? · 1 more waiting .* No rate 7/,
    );
    await shows(standing(page, 'archive'), 'delivered v3');
    await shows(standing(page, 'crm'), 'not sent it takes only customer.*');
    const second = page.locator('.version').nth(1);
    expect(await second.locator('del').allInnerTexts()).toEqual(['"placed"']);
    expect(await second.locator('ins').allInnerTexts()).toEqual(['"paid"', '"No rate 7"']);
    await shows(page.locator('.version').last(), /oldest event .* "total": 5/);

    shop.mend();
    await button(standing(page, 'billing'), 'Re-drive seq 2 for billing').click();
    await shows(
      dialog,
      /1 delivery will be sent again.* set processed = false where .*'order\/42'/,
    );
    expect(await auditOf(shop.db)).toEqual([]);
    await button(dialog, 'Re-drive 1 delivery').click();
    await shows(dialog, 'Queued 1 delivery to be sent again.');
    // The second half of a double click, which lands on whatever button is there by then.
    await button(dialog, 'Close').hover();
    await page.mouse.down({ clickCount: 2 });
    await page.mouse.up({ clickCount: 2 });
    expect(await dialog.isVisible()).toBe(true);
    await button(dialog, 'Close').click();
    await comesToShow(standing(page, 'billing'), 'delivered v3');
    expect(shop.billing.labels()).toEqual(['order/42@1', 'order/42@2', 'order/42@3']);

    await button(standing(page, 'mail'), 'Re-drive seq 1 for mail').click();
    await shows(dialog, 'Nothing will be sent. 1 delivery is left out');
    expect(await button(dialog, 'Re-drive').isDisabled()).toBe(true);
    await dialog.getByLabel('Repeat the side effect').check();
    await shows(dialog, `set local outbox.force = 'mail'`);
    await confirm(page, 'Re-drive 1 delivery', 'Queued 1 delivery to be sent again.');
    await eventually(() => expect(shop.mail.labels()).toEqual(['order/42@1', 'order/42@1']));

    await link(page, 'Audit').click();
    await shows(
      page.getByRole('row').nth(1),
      /re-drive mail 1 console database role .*"forced": true/,
    );
    await shows(
      page.getByRole('row').nth(2),
      /re-drive billing 1 console database role .*order\/42 v2/,
    );
  });

  test('skips one cause and re-drives another, by the SQL that it shows', async () => {
    const { db, settled, ...shop } = await stuckShop();
    for (const n of [1, 2])
      await db.append(`order/${n}`, { refuse: `Can't pay ${n}` }, 'order.paid');
    await settled();
    const page = await signIn(shop);
    const group = (cause) => page.locator('.failure').filter({ hasText: cause });
    await link(page, 'See the failures').click();
    await shows(group(`Can't pay #`), /2 failed .* seq 4, order.paid with the key order\/1/);

    await button(group(`Can't pay #`), /^Skip/).click();
    const trial = await db.begin();
    expect((await trial.query(await page.locator('dialog pre').innerText())).rowCount).toBe(2);
    await trial.query('rollback');
    await confirm(page, 'Skip 2 deliveries', 'Skipped 2 deliveries.');
    expect(
      await db.column(`select key from outbox.event_deliveries where state = 'skipped' order by 1`),
    ).toEqual(['order/1', 'order/2']);

    shop.mend();
    await button(group('No rate #'), /^Re-drive/).click();
    await confirm(page, 'Re-drive 1 delivery', 'Queued 1 delivery to be sent again.');
    await comesToShow(page.locator('main'), 'No matching delivery has failed');
    await db.drained();
    expect(shop.billing.labels()).toEqual(['order/42@1', 'order/42@2', 'order/42@3']);
  });

  test('pauses and resumes with the keyboard alone', async () => {
    const shop = await stuckShop();
    const page = await signIn(shop);
    const [{ keyboard }, dialog, focused] = [
      page,
      page.getByRole('dialog'),
      page.locator(':focus'),
    ];
    const focusedName = () =>
      focused.evaluate((element) => element.ariaLabel ?? element.textContent.trim());
    async function tabTo(name) {
      for (let presses = 0; presses < 40; presses++) {
        await keyboard.press('Tab');
        if ((await focusedName()) === name) break;
      }
      expect(await focusedName()).toBe(name);
      expect(await focused.evaluate((element) => getComputedStyle(element).outlineStyle)).toBe(
        'solid',
      );
    }
    async function press(name, outcome) {
      await shows(dialog, 'Equivalent SQL');
      expect(await focusedName()).toBe('Cancel');
      await tabTo(name);
      await keyboard.down('Enter');
      await shows(dialog, outcome);
      await keyboard.down('Enter');
      await keyboard.up('Enter');
      expect(await focusedName()).toBe('Close');
      await keyboard.press('Escape');
      await page.locator('dialog').waitFor({ state: 'detached' });
    }

    await tabTo('Pause mail');
    await keyboard.press('Enter');
    await press('Pause mail', 'mail is paused.');
    await eventually(async () => expect(await focusedName()).toBe('Resume mail'));
    await keyboard.press('Space');
    await press('Resume mail', 'mail is running.');

    await keyboard.press('/');
    await keyboard.type('order/42\n');
    await heading(page, 'order/42').waitFor();
    expect(await focusedName()).toBe('order/42');
    await standing(page, 'billing').waitFor();
    await tabTo('Skip seq 2 for billing');
    await keyboard.press('Enter');
    await press('Skip 1 delivery', 'Skipped 1 delivery.');
    await comesToShow(standing(page, 'billing'), /delivered v3 · [\d :-]+ · 1 skipped/);
    expect((await auditOf(shop.db)).map(({ action }) => action)).toEqual([
      'pause',
      'resume',
      'skip',
    ]);
  });

  test('verifies a damaged store, and repairs it', async () => {
    const shop = await stuckShop();
    await shop.db.rows(
      `delete from archive where seq = 1; update archive set payload = '{}' where seq = 2`,
    );
    const page = await signIn(shop);
    const dialog = page.getByRole('dialog');
    expect(await button(page, /^Verify/).count()).toBe(1);

    await button(page, 'Verify archive').click();
    await shows(dialog, /This compares the rows of archive .* ferrybox verify archive/);
    await button(dialog, 'Verify archive').click();
    await shows(
      dialog,
      /archive differs from the outbox in 2 rows. Checked 3 .* Missing 1 .* Altered 1 .*order\/42/,
    );
    await shows(row(page, 'archive'), '2 differences');
    await shop.db.rows('delete from archive where seq = 3');
    await button(dialog, 'Repair').click();
    await shows(dialog, /2 rows will be sent again.* ferrybox verify archive --repair/);
    await confirm(page, 'Repair archive', 'Queued 2 deliveries to be sent again.');
    await shop.db.drained('archive');
    // What was lost after the verification was not shown, and takes a repair of its own.
    await button(page, 'Verify archive').click();
    await button(dialog, 'Verify archive').click();
    await button(dialog, 'Repair').click();
    await confirm(page, 'Repair archive', 'Queued 1 delivery to be sent again.');
    await shop.db.drained('archive');

    await button(page, 'Verify archive').click();
    await confirm(page, 'Verify archive', 'archive matches the outbox.');
    await shows(row(page, 'archive'), 'no difference');
    await link(page, 'Audit').click();
    await shows(page.getByRole('row').nth(2), /repair archive 2 .*order\/42 v1 order\/42 v2/);
  });
});
