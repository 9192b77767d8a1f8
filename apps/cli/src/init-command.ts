import { writeFileSync } from 'node:fs';
import { codeOf } from '#core';
import { invalidConfig } from '#core/config';
import { defaultFiles } from './config-file.js';

// JSON, which Nest's compiler leaves alone: a .ts file beside src/ would move dist/main.js.
const FILE = 'ferrybox.config.json';

const CONFIG = {
  database: { env: 'DATABASE_URL' },
  destinations: {
    audit: { sink: 'postgres', url: { env: 'DATABASE_URL' }, table: 'ferrybox_log', mode: 'log' },
  },
};

export function initCommand(): void {
  const exists = (file: string): Error =>
    invalidConfig(`there is already a ${file}. Edit that, or delete it and run this again`);
  const [found] = defaultFiles();
  if (found !== undefined) throw exists(found);
  try {
    writeFileSync(FILE, `${JSON.stringify(CONFIG, null, 2)}\n`, { flag: 'wx' });
  } catch (error) {
    throw codeOf(error) === 'EEXIST' ? exists(FILE) : error;
  }
  console.log(`Wrote ${FILE}. Its one destination copies every event to the table ferrybox_log.

With DATABASE_URL set, go on with:
  npx ferrybox migrate   creates the outbox
  npx ferrybox relay     delivers what your application appends`);
}
