import { readerFor, type Session, type Table, unlessMissing, unlessRefused } from '#clients/mysql';
import type { Difference, StoredEvent } from '#core/sink';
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

    async list(table, after) {
      const page = await readPage(table, table.identity, after);
      const rowKeys = new RowKeys(table);
      const ids = page.rows.map((values) => rowKeys.ofStored(values));
      const holders = await unlessMissing(findHolders(table.session, rowKeys, versions, ids));
      return {
        rows: ids.map((id) => {
          const holder = holders?.get(id);
          return holder
            ? { key: holder.key.toString(), keyVersion: holder.key_version }
            : { id, key: null, keyVersion: null };
        }),
        next: page.next,
      };
    },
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

/** The key with the latest claim to each of these rows. */
async function findHolders(
  session: Session,
  rowKeys: RowKeys,
  versions: Versions,
  rows: readonly string[],
): Promise<Map<string, Known>> {
  const holders = new Map<string, Known>();
  const wanted = new Set(rows);
  function note(claimants: readonly Known[]): void {
    for (const claimant of claimants) {
      const row = rowKeys.ofClaim(claimant.row_key ?? '');
      const isLatest = BigInt(claimant.row_seq) >= BigInt(holders.get(row)?.row_seq ?? 0);
      if (wanted.has(row) && isLatest) holders.set(row, claimant);
    }
  }
  note(await versions.claimants(session, rowKeys, rows));

  // For any other spelling, every claim has to be converted.
  for (let after = ''; rowKeys.mayBeOld && holders.size < wanted.size;) {
    const claimants = await versions.claimantsAfter(session, after);
    const last = claimants.at(-1);
    if (!last) break;
    note(claimants);
    after = last.key.toString();
  }
  return holders;
}
