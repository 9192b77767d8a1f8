import axe from 'axe-core';
import { recorder } from '../support/relay.js';
import {
  button,
  describeInChromium,
  findKey,
  heading,
  link,
  shows,
  signIn,
  stuckShop,
} from './support.js';

const MARKUP = '<img src=x onerror=alert(1)><script>alert(2)</script>';
const HOSTILE = `${MARKUP}\u202egpj.exe`;
const SHOWN = `${MARKUP}\\u202egpj.exe`;
const KEY = `${HOSTILE}#?&%2F+'${'k'.repeat(900)}`;

async function hostileShop() {
  const { db, settled, ...shop } = await stuckShop({ ['w'.repeat(63)]: { sink: recorder() } });
  const append = (json) =>
    db.rows('select outbox.append($1, $2, $3)', [`order.${HOSTILE}`, KEY, json]);
  await append(JSON.stringify({ long: 'x'.repeat(200_000) }));
  await append('{"id": 9007199254740992, "price": 1.10}');
  await append(
    `{"id": 9007199254740993, "price": 1.10, "${HOSTILE}": "${'y'.repeat(3000)}", "refuse": "${HOSTILE}${'z'.repeat(400)}"}`,
  );
  await settled();
  await db.rows(
    `begin; set local outbox.actor = '${HOSTILE}'; update outbox.destinations set paused_at = now() where name = 'crm'; commit`,
  );
  return shop;
}

/** What must hold of every view. */
async function expectSound(page) {
  expect(await page.locator('body :is(img, script)').count()).toBe(0);
  expect(await page.content()).not.toContain('\u202e');
  // Panels clip, so the page's own width would not tell of what is cut off in them.
  const tooWide = await page.evaluate(() =>
    [...document.querySelectorAll('html, dialog, .panel, pre')]
      .filter((element) => element.scrollWidth > element.clientWidth)
      .map((element) => `${element.tagName} ${element.className}`),
  );
  expect(tooWide).toEqual([]);
  const { violations } = await page.evaluate(`axe.run({ resultTypes: ['violations'] })`);
  expect(
    violations.flatMap(({ id, nodes }) =>
      nodes.map((node) => `${id} at ${node.target}: ${node.failureSummary}`),
    ),
  ).toEqual([]);
}

describeInChromium('every view keeps hostile text as text, fits, and passes axe', () => {
  test.each([
    ['a desktop, light', { viewport: { width: 1280, height: 800 }, colorScheme: 'light' }],
    [
      'a phone, dark',
      { viewport: { width: 375, height: 667 }, colorScheme: 'dark', hasTouch: true },
    ],
  ])('on %s', async (_, options) => {
    const page = await signIn(await hostileShop(), options);
    const main = page.locator('main');
    await page.evaluate(axe.source);
    await button(page, 'What the words on this page mean').click();
    await shows(page.locator('.meanings'), /failed A dead letter.* owed Not delivered yet/);
    await expectSound(page);

    await link(page.getByRole('navigation'), 'Failures').click();
    await shows(main, SHOWN);
    await button(page, /^Affected keys of .* seq 6/).click();
    await page.getByRole('list', { name: 'Keys' }).getByRole('link').waitFor();
    await expectSound(page);

    await link(page.getByRole('navigation'), 'Events').click();
    await button(page, 'More filters').click();
    await button(page, 'Seq 4').click();
    await shows(main, 'This is only the start of a large payload.');
    await button(page, 'Show all 16,384 characters').click();
    await expectSound(page);
    await button(page, 'Load all of it').click();
    await shows(main, `${'x'.repeat(200_000)}" }`);
    await expectSound(page);

    await findKey(page, KEY);
    await shows(main, 'id 9007199254740992 9007199254740993');
    await shows(main, /too large to compare.* "id": 9007199254740992, "price": 1.10 /);
    expect(await page.getByRole('heading', { level: 1 }).innerText()).toBe(
      KEY.replace(HOSTILE, SHOWN),
    );
    await expectSound(page);

    await button(page, 'Re-drive seq 6 for billing').first().click();
    await shows(page.getByRole('dialog'), '1 delivery will be sent again.');
    await expectSound(page);
    await page.keyboard.press('Escape');

    await link(page, 'Audit').click();
    await shows(main, `pause crm 1 ${SHOWN}`);
    await expectSound(page);

    await button(page, 'Sign out').click();
    await heading(page, 'Sign in').waitFor();
    await page.evaluate(axe.source);
    await expectSound(page);
  });
});
