import { parseConfig } from '#core/config';
import type { FerryboxOptions } from '#relay';
import { openStore } from '#store';
import { readAllEvents } from '#store/testing';
import type { Appended } from './assert-appended.js';

/** Reads every committed event of a test's database, for the assertions. */
export async function readOutbox(options: FerryboxOptions = {}): Promise<Appended> {
  const outbox = openStore(parseConfig(options));
  try {
    await outbox.check();
    return { events: await readAllEvents(outbox) };
  } finally {
    await outbox.close();
  }
}
