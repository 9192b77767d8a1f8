import { needsTable } from '#clients';
import {
  describeTable,
  isMissingTable,
  type Mapping,
  type Past,
  rowsFor,
  type Session,
  type Table,
  unlessRefused,
} from '#clients/mysql';
import type { StoredEvent } from '#core/sink';
import { mappedReading } from './read-mapped.js';
import { RowKeys } from './row-key.js';
import type { Store } from './store.js';
import { type Change, type Claim, Versions } from './versions.js';

/**
 * A mirror into the columns of a table that exists. Each key's claim to a primary key is kept beside
 * its version, because a tombstone need not carry those values and a later snapshot may change them.
 */
export function mappedMirrorStore(name: string, mapping: Mapping): Store {
  const versions = new Versions(name);
  const describe = (session: Session): Promise<Table> =>
    describeTable(session, name, mapping).catch((error: unknown) => {
      throw isMissingTable(error) ? needsTable(name) : error;
    });

  return {
    mapping,
    versions,
    ...mappedReading(versions),
    async create(session) {
      await describe(session);
      await versions.create(session);
    },

    async plan(session, events, outboxId) {
      const table = await describe(session);
      const keys = new RowKeys(table);
      // A primary key can pass between keys, so each batch must see the claims of all the others.
      await versions.takeTurn(session);
      const changes = await versions.raise(session, events, outboxId);

      const rows = new Map(
        changes.map(({ event }) => [event, event.tombstone ? null : keys.ofEvent(event)]),
      );
      await versions.claim(session, rows);

      const released = changes.flatMap((change) =>
        releasedBy(keys, change, rows.get(change.event)),
      );
      const vacant = await versions.standing(session, keys, released);
      const claims = [...rows].flatMap(([event, row]) =>
        row === null ? [] : [{ event, row, seq: event.seq }],
      );
      const named = claims.map(({ row }) => row);
      const rivals = await versions.claimants(session, keys, named);
      const winners = await versions.winning(session, claims, rivals);
      const taken = new Set(winners.map(({ row }) => row));

      const contested = new Set<string | null>(released.map(({ row }) => row));
      const owners = new Map(winners.map(({ row, event }) => [row, event.key]));
      for (const { key, row_key } of rivals)
        if (owners.get(row_key ?? '') !== key.toString()) contested.add(row_key);
      const pasts = new Map(
        changes.map(({ event, claim }): [StoredEvent, Past] => {
          const row = rows.get(event) ?? null;
          if (!claim || keys.ofClaim(claim.row) !== row)
            return [event, contested.has(row) ? "another key's" : 'earlier'];
          return [event, claim.seq === event.seq ? 'same' : 'earlier'];
        }),
      );
      const gone = vacant.filter(({ row }) => !taken.has(row)).map(({ row }) => keys.valuesOf(row));
      const winning = winners.map(({ event }) => event);
      return { table, gone, rows: await rowsFor(table, winning, pasts) };
    },
  };
}

/** The claim that a key lets go of, if any, when it comes to claim `row`. */
function releasedBy(keys: RowKeys, { event, claim }: Change, row?: string | null): Claim[] {
  if (claim) {
    const claimed = keys.ofClaim(claim.row);
    return claimed === row ? [] : [{ ...claim, row: claimed }];
  }
  // The row may be older than the mirror. A tombstone that names none has nothing to remove.
  const named = event.tombstone ? unlessRefused(() => keys.ofEvent(event)) : undefined;
  return named === undefined ? [] : [{ row: named, seq: '0' }];
}
