import { describeTable, type Session, type Table, unlessMissing } from '#clients/mysql';
import type { StoredEvent } from '#core/sink';
import { inMirror, type Mirrored } from '../differences.js';
import { MIRROR_MAPPING } from './mirror.js';
import { columnsFor, findStored, readPage } from './reading.js';
import type { Reading } from './store.js';
import { epochOf, type Known, Versions } from './versions.js';

export function mirrorReading(name: string): Reading {
  const versions = new Versions(name);
  const describe = (session: Session): Promise<Table | undefined> =>
    unlessMissing(describeTable(session, name, MIRROR_MAPPING));

  return {
    async compare(session, events, outboxId) {
      const table = await describe(session);
      const stored = table ? await findStored(session, table, events) : [];
      const known = await readKnown(session, versions, events);
      return events.flatMap((event, at) =>
        inMirror(event, outboxId, {
          differing: stored[at]?.differing,
          recorded: recordOf(known[at]),
        }),
      );
    },

    async list(session, after) {
      const table = await describe(session);
      if (!table) return { rows: [], next: null };
      const { rows, next } = await readPage(
        session,
        table,
        columnsFor(table, 'key', 'key_version'),
        after,
      );
      return { rows: rows.map(([key = null, keyVersion = null]) => ({ key, keyVersion })), next };
    },
  };
}

/** The record of each event's key, if there is one. */
export async function readKnown(
  session: Session,
  versions: Versions,
  events: readonly StoredEvent[],
): Promise<(Known | undefined)[]> {
  const keys = events.map(({ key }) => key ?? '');
  const known = await unlessMissing(versions.read(session, keys));
  return keys.map((key) => known?.get(key));
}

export function recordOf(known: Known | undefined): Mirrored['recorded'] {
  return (
    known && { keyVersion: known.key_version, epoch: epochOf(known), outboxId: known.outbox_id }
  );
}
