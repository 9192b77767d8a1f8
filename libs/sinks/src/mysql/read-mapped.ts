import { readerFor, type Table, unlessMissing, unlessRefused } from '#clients/mysql';
import type { Difference, StoredEvent, StoredRow } from '#core/sink';
import { type Claims, listClaimed } from '../claimed-rows.js';
import { type Differing, inMirror, withMisfit } from '../differences.js';
import { findDiffering, keysOf, readPage } from './reading.js';
import { RowKeys } from './row-key.js';
import type { Store } from './store.js';
import { type Known, recordOf, type Versions } from './versions.js';

export function mappedReading(versions: Versions): Pick<Store, 'compare' | 'list'> {
  return {
    async compare(session, table, events, outboxId) {
      const known = await versions.of(session, events);
      const differences = (at: number, differing: Differing): Difference[] =>
        inMirror(events[at] as StoredEvent, outboxId, { differing, recorded: recordOf(known[at]) });
      if (!table) return events.flatMap((_, at) => differences(at, undefined));

      const [rowKeys, keys] = [new RowKeys(table), keysOf(table, events)];
      const stored = await findDiffering(table, events, keys);
      const rows = keys.map((key) => (key.includes(null) ? undefined : rowKeys.ofStored(key)));
      // Another key's claim matters only where the row is not what the event would leave.
      const named = rows.flatMap((row, at) => {
        const isFine = events[at]?.tombstone ? !stored[at] : stored[at]?.length === 0;
        return row === undefined || isFine ? [] : [row];
      });
      const claimants = (await unlessMissing(versions.claimants(session, rowKeys, named))) ?? [];
      const latest = new Map(claimants.map((one) => [one.row_key, one]));

      return events.flatMap((event, at) => {
        const [row, own] = [rows[at], known[at]];
        const holder = row === undefined ? undefined : latest.get(row);
        const claim = own && { ...own, row_key: own.row_key && rowKeys.ofClaim(own.row_key) };
        return differences(at, judge(event, row, stored[at], claim, holder)).map((difference) => ({
          ...withMisfit(difference, event.tombstone ? undefined : misfitOf(table, event)),
          rowId: stored[at] && row,
        }));
      });
    },

    list: (table, after) => listClaimed(claimsOf(table, versions), after),
  };
}

const misfitOf = ({ columns }: Table, event: StoredEvent): string | undefined =>
  columns.find((column) => !unlessRefused(() => [readerFor(column)(event)]))?.name;

/** `row` is the primary key that the event names, and `holder` has the latest claim to that. */
function judge(
  event: StoredEvent,
  row: string | undefined,
  stored: Differing,
  own: Known | undefined,
  holder: Known | undefined,
): Differing {
  const claim = own?.row_key ?? undefined;
  // A tombstone takes a row from no other key.
  if (event.tombstone) return claim !== undefined || (stored && !holder) ? [] : undefined;
  if (own && claim !== row && (claim !== undefined || stored)) return ['the record of its row'];
  const isOverruled =
    holder && holder.key.toString() !== event.key && BigInt(holder.row_seq) > BigInt(event.seq);
  return isOverruled ? [] : stored;
}

function claimsOf(table: Table, versions: Versions): Claims {
  const { session, identity } = table;
  const rowKeys = new RowKeys(table);

  /** Every claim, if any can have another spelling than that of its row. */
  async function* allClaims(): AsyncGenerator<Known[]> {
    for (let after = ''; rowKeys.mayBeOld;) {
      const claimants = (await unlessMissing(versions.claimantsAfter(session, after))) ?? [];
      const last = claimants.at(-1);
      if (!last) return;
      yield claimants;
      after = last.key.toString();
    }
  }

  /** Each of these rows with the key that has the latest of these claims to it. */
  async function withHolders(
    ids: readonly string[],
    claims: AsyncIterable<Known[]> | Known[][],
  ): Promise<StoredRow[]> {
    const holders = new Map<string, Known | undefined>(ids.map((id) => [id, undefined]));
    for await (const claimants of claims) {
      for (const claimant of claimants) {
        const row = rowKeys.ofClaim(claimant.row_key ?? '');
        const isLatest = BigInt(claimant.row_seq) >= BigInt(holders.get(row)?.row_seq ?? 0);
        if (holders.has(row) && isLatest) holders.set(row, claimant);
      }
    }
    return ids.map((id) => {
      const holder = holders.get(id);
      return holder
        ? { key: holder.key.toString(), keyVersion: holder.key_version }
        : { id, key: null, keyVersion: null };
    });
  }

  const isUsual = ({ row_key }: Known): boolean =>
    rowKeys.spellingsOf(rowKeys.ofClaim(row_key ?? '')).includes(row_key ?? '');

  return {
    async page(after) {
      const { rows, next } = await readPage(table, identity, after);
      const ids = rows.map((values) => rowKeys.ofStored(values));
      const claimants = (await unlessMissing(versions.claimants(session, rowKeys, ids))) ?? [];
      return { rows: await withHolders(ids, [claimants]), next };
    },
    async hasUnusual() {
      for await (const claimants of allClaims()) if (!claimants.every(isUsual)) return true;
      return false;
    },
    trace: (ids) => withHolders(ids, allClaims()),
  };
}
