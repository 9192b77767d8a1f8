import { createHash } from 'node:crypto';
import { type FerryboxError, quote } from '#core';
import { invalidConfig } from '#core/config';
import type { FenceMove, LegacyChange, Recollection, Written } from './table.js';

/** What the monolith's database knows of a record, in a table beside the record's own. */
export interface Mark {
  readonly legacyId: string;
  readonly epoch: number;
  /** Of the event that the bridge wrote last. */
  readonly version: bigint;
  /** The record's version when it last changed hands. */
  readonly floor: bigint;
}

/** The columns of that table, for `readMark`. */
export type MarkRow = Record<'legacy_id' | 'epoch' | 'version' | 'floor', string | number>;

export const readMark = (row: MarkRow): Mark => ({
  legacyId: String(row.legacy_id),
  epoch: Number(row.epoch),
  version: BigInt(row.version),
  floor: BigInt(row.floor),
});

export const FENCE_CODE = 'FB010';
export const FENCE_WORDS = 'has been handed over';

export function noFence(table: string): FerryboxError {
  return invalidConfig(`${quote(table)} has no fence. Call installFence()`);
}

export function outdatedFence(table: string, fault: string): FerryboxError {
  return invalidConfig(`the fence of ${quote(table)} ${fault}. Call installFence() again`);
}

/** Short enough that a trigger's name can add to it. */
export function marksName(table: string): string {
  if (Buffer.byteLength(table) <= 44) return `${table}_ferrybox`;
  return `ferrybox_${createHash('sha256').update(table).digest('hex').slice(0, 16)}`;
}

export function judge(change: LegacyChange, mark: Mark): Written {
  const version = BigInt(change.version);
  if (version <= mark.floor || version < mark.version) return 'outdated';
  if (mark.epoch % 2 === 1) return 'written';
  // A repeat may only heal a row that the monolith cannot have changed since.
  if (version === mark.version) return 'outdated';
  return mark.epoch === 0 ? 'written' : 'not owned';
}

/** For a change that `judge` calls outdated. A source that has lost events hands their versions out again. */
export function rejudge(change: LegacyChange, mark: Mark, source: Recollection): Written {
  const version = BigInt(change.version);
  if (!source.isNewest) return 'outdated';
  if (version <= mark.floor) return source.lacksHandover ? 'lost handover' : 'outdated';
  const isLost = version === mark.version ? change.mayShareVersion : source.lacksVersion;
  return isLost ? judge(change, { ...mark, version: 0n }) : 'outdated';
}

/** A move that is repeated can only lower the floor, which the source may have lost the events of. */
export function moveMark(mark: Mark, move: FenceMove): Mark {
  const [{ epoch }, floor] = [move, BigInt(move.floor)];
  const counts = epoch > mark.epoch || (epoch === mark.epoch && floor < mark.floor);
  return counts ? { ...mark, epoch, floor } : mark;
}
