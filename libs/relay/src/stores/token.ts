// What the relay keeps in a mark. Sinks store these as text, and read none of it.
import type { DueEvent, StoreMark, MarkStamp } from '#core/sink';

export interface Token {
  readonly store: string;
  /** In which it was claimed. Null if it never was. */
  readonly term: string | null;
  readonly epoch: number;
  /** The source's count of this store's losses, which a second failover could set back. */
  readonly losses: number;
  /** The newest refill of a part, and the last batch that it kept. A claim hides that gap, and a failover can lose the refill. */
  readonly refill: string | null;
  readonly kept: number;
  /** The store got this name because its data was gone, while its mark was still there. */
  readonly damaged: boolean;
}

// Commits do not come in the order of their seqs, so the highest is not always the first to be lost.
const LATEST_EVENTS = 20;
const SEQ_DIGITS = 19;
const DAMAGED = 'damaged';
const ERASED = '!';

export function formatToken({ store, term, epoch, losses, refill, kept, damaged }: Token): string {
  const words = [store, term, epoch, losses, ...(refill === null ? [] : [refill, kept])];
  return [...words, ...(damaged ? [DAMAGED] : [])].join(' ');
}

export function parseToken(text: string): Token {
  const words = text.split(' ');
  const damaged = words.at(-1) === DAMAGED;
  if (damaged) words.pop();
  const [store = '', term = null, epoch = 0, losses = 0, refill = null, kept = -1] = words;
  return {
    store,
    term,
    epoch: Number(epoch),
    losses: Number(losses),
    refill,
    kept: Number(kept),
    damaged,
  };
}

const nameOf = ({ seq, id }: DueEvent): string => `${seq.padStart(SEQ_DIGITS, '0')}/${id}`;

/** Names the events of a batch by which the source can later tell whether it has lost any, or their erasure. */
export function witnessesOf(events: readonly DueEvent[]): Pick<MarkStamp, 'newest' | 'latest'> {
  const latest = events.slice(-LATEST_EVENTS);
  const fresh = latest.filter(({ generation }) => generation === 0).map(nameOf);
  const erased = events.findLast(({ origin }) => origin === 'erasure');
  if (erased) fresh.push(nameOf(erased) + ERASED);
  return {
    newest: latest.map(nameOf).sort().at(-1) ?? '',
    latest: fresh.length > 0 ? fresh.slice(-LATEST_EVENTS).join(' ') : null,
  };
}

/** The mark as `take_store()` reads it. */
export function describeMark({ token, batches, newest, latest }: StoreMark): string {
  const names = [newest, ...latest.split(' ')].filter((name) => name !== '');
  return JSON.stringify({
    ...parseToken(token),
    batches,
    seqs: names.map((name) => name.slice(0, SEQ_DIGITS)),
    ids: names.map((name) => name.slice(SEQ_DIGITS + 1).replace(ERASED, '')),
    erased: names.find((name) => name.endsWith(ERASED))?.slice(0, SEQ_DIGITS),
  });
}
