import { quote } from '#core/path.js';
import { Refusal, type StoredEvent } from '#core/sink.js';
import { putRows, removeRows } from './rows.js';
import type { Session, Value } from './session.js';
import { isMissingTable, type Sources, type Store } from './table.js';
import { describeTable, needsTable, type Table } from './describe.js';
import { readerFor } from './values.js';
import { type Change, type Claim, Versions } from './versions.js';

/**
 * A mirror into the columns of a table that exists. Each key's claim to a primary key is kept beside
 * its version, because a tombstone need not carry those values and a later snapshot may change them.
 */
export function mappedMirrorStore(name: string, sources: Sources): Store {
  const versions = new Versions(name);
  const describe = (session: Session): Promise<Table> =>
    describeTable(session, name, sources).catch((error: unknown) => {
      throw isMissingTable(error) ? needsTable(name) : error;
    });

  return {
    async create(session) {
      await describe(session);
      await versions.create(session);
    },

    addEpochs: (session) => versions.addEpochs(session),

    async write(session, events, outboxId) {
      const table = await describe(session);
      // A primary key can pass between keys, so each batch must see the claims of all the others.
      await versions.takeTurn(session);
      const changes = await versions.raise(session, events, outboxId);

      const rows = new Map(
        changes.map(({ event }) => [event, event.tombstone ? null : rowOf(table, event)]),
      );
      await versions.claim(session, rows);

      const released = changes.flatMap((change) =>
        releasedBy(table, change, rows.get(change.event)),
      );
      const vacant = await versions.standing(session, released);
      await removeRows(
        session,
        table,
        vacant.map(({ row }) => valuesOf(table, row)),
      );

      const claims = [...rows].flatMap(([event, row]) =>
        row === null ? [] : [{ event, row, seq: event.seq }],
      );
      const winners = await versions.winning(session, claims);
      await putRows(
        session,
        table,
        winners.map(({ event }) => event),
      );
      return winners.length > 0;
    },
  };
}

/** The primary key of an event's row, as JSON. */
function rowOf({ name, identity }: Table, event: StoredEvent): string {
  const entries = identity.map((column) => {
    const value = readerFor(column)(event);
    if (value !== null) return [column.name, value];
    // The server would make up a value for an AUTO_INCREMENT column, and a new one on each repeat.
    throw new Refusal(
      `This event has no ${column.source}, which the primary key of ${quote(name)} needs. Skip it, or change the destination's columns.`,
    );
  });
  return JSON.stringify(Object.fromEntries(entries));
}

export function valuesOf({ identity }: Table, row: string): Value[] {
  const values = new Map(Object.entries(JSON.parse(row) as Record<string, string>));
  return identity.map(({ name }) => values.get(name) ?? null);
}

/** The claim that a key lets go of, if any, when it comes to claim `row`. */
function releasedBy(table: Table, { event, claim }: Change, row?: string | null): Claim[] {
  if (claim) return claim.row === row ? [] : [claim];
  if (!event.tombstone) return [];
  // The row may be older than the mirror. A tombstone that names none has nothing to remove.
  try {
    return [{ row: rowOf(table, event), seq: '0' }];
  } catch (error) {
    if (error instanceof Refusal) return [];
    throw error;
  }
}
