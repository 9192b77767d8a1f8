import type { Mark } from './marks.js';

/** Values by column. A Date, an array or an object is written as its column's type asks. */
export type Columns = Readonly<Record<string, unknown>>;

export interface FenceMove {
  readonly legacyId: string;
  /** How often the record has changed hands. While that is odd, the monolith cannot write it. */
  readonly epoch: number;
  /** The record's events up to this version are never written to the table from here on. */
  readonly floor: string;
}

export interface LegacyChange {
  readonly legacyId: string;
  /** The `key_version` of its event. */
  readonly version: string;
  /** Those of the key are ignored. Null deletes the row. */
  readonly columns: Columns | null;
  /** The record was created in the new service, which owns it from its first write. */
  readonly born: boolean;
  /** A first delivery after a failover or restore, so a lost event may have had its version. */
  readonly mayShareVersion?: boolean;
}

/** What the new service's database says now about a change that the monolith's takes for outdated. */
export interface Recollection {
  /** Its event is the record's newest. */
  readonly isNewest: boolean;
  /** The version that was written last is from a history that this database has lost. */
  readonly lacksVersion: boolean;
  /** The record last changed hands in such a history. */
  readonly lacksHandover: boolean;
}

/** Answers for each of these changes, in their order. */
export type Recall = (
  doubts: readonly { readonly change: LegacyChange; readonly mark: Mark }[],
) => Promise<Recollection[]>;

/**
 * `outdated`: a newer version or the floor is past it. `not owned`: the record was handed back.
 * `lost handover`: the floor is past it, but is from a history that the new service has lost.
 */
export type Written = 'written' | 'outdated' | 'not owned' | 'lost handover';

/** The monolith has a transaction open on one of the records. */
export class LegacyBusy extends Error {
  override readonly name = 'LegacyBusy';

  constructor(cause: unknown) {
    super(
      'The monolith has a transaction open on the record. Try again when that transaction has ended.',
      { cause },
    );
  }
}
