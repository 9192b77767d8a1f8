import { randomUUID } from 'node:crypto';
import {
  type MarkClaim,
  type StoreMark,
  type MarkStamp,
  StoreChanged,
  type WriteContext,
} from '#core/sink';
import { mayClaim } from './marks.js';

const WITNESSES = 8;

/** Ends the name of the index that the sink keeps for itself. It changes that one's settings, so no user may have the name. */
export const OWN_INDEX = '_ferrybox';
export const NOT_OWN_INDEX = [
  (name: string): boolean => !name.endsWith(OWN_INDEX),
  `must not end with "${OWN_INDEX}", as the sink's own indexes do`,
] as const;

/** What an index held after a batch or a claim. */
interface Filled {
  readonly identity: string;
  readonly emptied: string;
  /** The ids of some of its documents. */
  readonly witnesses: readonly string[];
}

export interface StoredMark extends Omit<StoreMark, 'damaged'> {
  readonly filled: Filled | null;
}

export interface Shelved {
  readonly mark: StoredMark | undefined;
  /** Changes when a destination finds the index emptied, so that those which share it learn of that too. */
  readonly emptied: string;
}

export interface Survey {
  /** The id of any document that a search would find. */
  readonly live: string | null;
  /** There is none, and one of the witnesses went without a tombstone. */
  readonly lost: boolean;
}

/** A search index, and the place beside it where one destination's mark is. */
export interface MarkedIndex<Loaded extends Shelved> {
  /** Another for an index that was made anew, restored or swapped. Null if there is none. */
  identity(): Promise<string | null>;
  survey(witnesses: readonly string[]): Promise<Survey>;
  load(): Promise<Loaded>;
  /** False if the mark has changed since it was loaded. */
  save(mark: StoredMark, over: Loaded): Promise<boolean>;
  setEmptied(emptied: string): Promise<void>;
}

/** The ids of the documents that a batch wrote and removed. */
export interface Written {
  readonly live: readonly string[];
  readonly removed: readonly string[];
}

export function markName({ outboxId, firstName }: WriteContext): string {
  return `${outboxId}/${firstName}`;
}

/**
 * The mark of a search engine's index. It is kept in another index, where no search finds it, and
 * there are no transactions, so a batch checks it first and is counted afterwards.
 */
export class IndexMark<Loaded extends Shelved> {
  constructor(private readonly index: MarkedIndex<Loaded>) {}

  async read(): Promise<{ mark: StoreMark | null; empty: boolean }> {
    const { mark, live } = await this.#look();
    return { mark, empty: live === null };
  }

  async claim(claim: MarkClaim): Promise<void> {
    for (;;) {
      const { loaded, identity, live, mark } = await this.#look();
      if (!mayClaim(mark, claim)) return;
      let { emptied } = loaded;
      if (live === null) await this.index.setEmptied((emptied = randomUUID()));
      const filled = identity && live ? { identity, emptied, witnesses: [live] } : null;
      const batches = Math.max(claim.batches, mark?.batches ?? 0);
      const claimed = { token: claim.token, batches, newest: '', latest: '', filled };
      if (await this.index.save(claimed, loaded)) return;
    }
  }

  /** Runs `work` if the mark lets it. Returns the number of the batch. */
  async around(stamp: MarkStamp, work: () => Promise<Written>): Promise<number> {
    const before = await this.#look();
    if (!before.mark || before.mark.damaged) throw new StoreChanged();
    const expect = ({ mark }: Shelved, batches: number): StoredMark => {
      if (mark?.token !== stamp.token || mark.batches < batches) throw new StoreChanged();
      return mark;
    };
    const least = expect(before.loaded, stamp.batches).batches;

    const { live, removed } = await work();
    // What was found before, so that an index which was replaced meanwhile shows as damage.
    const identity = before.identity ?? (await this.index.identity());
    const { emptied } = before.loaded;
    const gone = new Set(removed);

    for (let loaded = before.loaded; ; loaded = await this.index.load()) {
      const mark = expect(loaded, least);
      const known = new Set([...(mark.filled?.witnesses ?? []), ...live.slice(-WITNESSES)]);
      const witnesses = [...known].filter((id) => !gone.has(id)).slice(-WITNESSES);
      const other = witnesses.length === 0 ? (await this.index.survey([])).live : null;
      if (other) witnesses.push(other);
      const counted = {
        token: mark.token,
        batches: mark.batches + 1,
        newest: stamp.newest > mark.newest ? stamp.newest : mark.newest,
        latest: stamp.latest ?? mark.latest,
        filled: identity && witnesses.length > 0 ? { identity, emptied, witnesses } : null,
      };
      if (await this.index.save(counted, loaded)) return counted.batches;
    }
  }

  /** The mark comes first, as a batch changes it last. */
  async #look(): Promise<{
    loaded: Loaded;
    identity: string | null;
    live: string | null;
    mark: StoreMark | null;
  }> {
    const loaded = await this.index.load();
    const identity = await this.index.identity();
    const filled = loaded.mark?.filled;
    const { live, lost } = identity
      ? await this.index.survey(filled?.witnesses ?? [])
      : { live: null, lost: true };
    if (!loaded.mark) return { loaded, identity, live, mark: null };
    const { token, batches, newest, latest } = loaded.mark;
    const damaged =
      !!filled && (lost || filled.identity !== identity || filled.emptied !== loaded.emptied);
    return { loaded, identity, live, mark: { token, batches, newest, latest, damaged } };
  }
}
