// Makes docs/operating/console.png: npm run build && npx jiti test/console/picture.ts
// It takes ten minutes, because that is what the charts show.
import { fileURLToPath } from 'node:url';
import { Admin } from 'ferrybox/admin';
import { buildStage } from '../bench/stage.js';
import { launchChromium } from './chromium.js';
import { openShop } from './shop.js';

// By exit(), at which the stage stops its server.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(130));

const stage = await buildStage();
const shop = await openShop(await stage.database());
const admin = new Admin(shop.options);
const browser = await launchChromium();

for (let second = 0; second < 610; second++) {
  const rush = 8 * Math.exp(-(((second - 190) / 40) ** 2));
  const orders = 3 + Math.sin(second / 45) + rush + Math.random() * 1.5;
  await shop.trade(Math.round(orders), second > 360 && second % 21 === 0);
  if (second === 480)
    for (const destination of ['archive', 'customers', 'orders'])
      await admin.verify({ destination });
}

const page = await browser.newPage({
  viewport: { width: 1280, height: 780 },
  deviceScaleFactor: 1.25,
});
await page.goto(shop.url);
await page.getByText('billing is stuck').waitFor();
await page.screenshot({
  path: fileURLToPath(new URL('../../docs/operating/console.png', import.meta.url)),
  fullPage: true,
});
await browser.close();
process.exit(0);
