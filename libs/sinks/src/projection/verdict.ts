/** What the store says of itself, under its lock. */
export interface StoreState {
  readonly id: string;
  /** It has had neither a batch nor a rebuild. */
  readonly unused: boolean;
  readonly outboxId: string;
  readonly epoch: string;
  readonly batches: bigint;
  /** A table that had rows after the last batch has none now. */
  readonly emptied: boolean;
  /** When it took its last batch. */
  readonly appliedAt: string | null;
}

/** What the source knows of the store, and of the batch. */
export interface SourceState {
  readonly outboxId: string;
  readonly store: string | null;
  readonly epoch: string;
  readonly batches: bigint;
  readonly stale: boolean;
}

export type Verdict = 'apply' | 'stale' | 'foreign' | 'replaced' | 'rebuild' | 'catch up';

/** Whether a batch may be applied, or else what has to come first. */
export function judge(store: StoreState, source: SourceState): Verdict {
  if (source.stale) return 'stale';
  if (store.outboxId !== source.outboxId) return 'foreign';
  // A new store takes over, and the old one must not take it back during a rolling deploy.
  if ((source.store ?? store.id) !== store.id) return store.unused ? 'rebuild' : 'replaced';
  if (store.epoch !== source.epoch || store.emptied) return 'rebuild';
  if (store.batches >= source.batches) return 'apply';
  // A store that has lost its count has lost track of what its tables hold.
  return store.batches === 0n ? 'rebuild' : 'catch up';
}
