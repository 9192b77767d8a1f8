// The collection of marks has a document for each record, under its legacy id. Its other documents have no text for an `_id`:
// one for the fence, one for each capture, and one for each session in which the bridge or a handover has written.
import type { Document, FindOptions, Timestamp } from 'mongodb';
import { type Mark, readMark } from '../marks.js';
import type { Place } from './server.js';

export const FENCE_ID = { fence: true };
export const IS_HANDED_OVER = { epoch: { $mod: [2, 1] } };

export const captureId = (id: string): Document => ({ capture: id });

/** From just after this time of the cluster's, the monolith must not write the record, or may again. */
export interface Turn {
  readonly at: Timestamp;
  readonly closed: boolean;
}

export interface StoredMark {
  readonly _id: string;
  readonly epoch: number;
  readonly version: string;
  readonly floor: string;
  /** The document's `_id` with its type, for when it has to be inserted again. */
  readonly key?: string;
  /** The latest few, oldest first. */
  readonly turns: readonly Turn[];
}

export async function findMarks(
  { marks }: Place,
  legacyIds: readonly string[],
  options?: FindOptions,
): Promise<Map<string, StoredMark>> {
  if (legacyIds.length === 0) return new Map();
  const among: Document = { _id: { $in: legacyIds } };
  const found = await marks.find<StoredMark>(among, { promoteValues: true, ...options }).toArray();
  return new Map(found.map((mark) => [mark._id, mark]));
}

export async function hasMarker(
  { marks }: Place,
  id: Document,
  options?: FindOptions,
): Promise<boolean> {
  return (await marks.findOne({ _id: id } as Document, options)) !== null;
}

export function markOf(legacyId: string, stored: StoredMark | undefined): Mark {
  return readMark({ epoch: 0, version: 0, floor: 0, ...stored, legacy_id: legacyId });
}

export const wasClosed = (mark: StoredMark | undefined, time: Timestamp): boolean =>
  mark?.turns.findLast(({ at }) => at.lessThan(time))?.closed ?? false;
