import type { LivePage, LiveStart, OpenTransactions, Position, Span } from '#store';

/** Each costs the source a step in an index on every read. */
const MOST_GAPS = 2000;
/** A writer draws its seq a moment before its transaction has an id. */
const GRACE_MS = 1000;

interface Gap {
  /** Null for one whose seqs are not known. */
  readonly span: Span | null;
  readonly seenAt: number;
  /** Only a transaction below this id can fill it. */
  before?: number;
}

/** How far the events have been read, and the seqs before that which may yet commit. */
export class Gaps {
  position: Position;
  #gaps: Gap[];

  constructor({ seq, id, gaps, blind }: LiveStart) {
    this.position = { seq, id };
    this.#gaps = [...(blind ? [null] : []), ...gaps].map(gapOf);
  }

  get spans(): Span[] {
    return this.#gaps.flatMap(({ span }) => (span ? [span] : []));
  }

  /** Returns false if it has had to give up on seqs that may be events. */
  advance({ seen, more, open }: LivePage): boolean {
    const late = seen.map(({ seq }) => seq).filter((seq) => seq < this.position.seq);
    const left = this.#gaps.flatMap((gap) => without(gap, late));
    // A page that was cut short may not have reached a gap.
    this.#gaps = more ? left : left.filter((gap) => mayFill(gap, open));
    const endedUnseen = left[0]?.span === null && this.#gaps[0]?.span !== null;

    for (const { seq, id } of seen.slice(late.length)) {
      if (seq > this.position.seq + 1) this.#gaps.push(gapOf([this.position.seq + 1, seq - 1]));
      this.position = { seq, id };
    }
    // One gap of unknown seqs stands for the oldest, and is reported once their transactions have ended.
    if (this.#gaps.length > MOST_GAPS) this.#gaps.splice(0, MOST_GAPS / 2, gapOf(null));
    return !endedUnseen;
  }
}

const gapOf = (span: Span | null): Gap => ({ span, seenAt: performance.now() });

function mayFill(gap: Gap, { oldest, next }: OpenTransactions): boolean {
  if (performance.now() - gap.seenAt < GRACE_MS) return true;
  gap.before ??= next;
  return oldest < gap.before;
}

function without(gap: Gap, seqs: readonly number[]): Gap[] {
  if (!gap.span) return [gap];
  const [first, last] = gap.span;
  const found = seqs.filter((seq) => seq >= first && seq <= last);
  return [first - 1, ...found]
    .map((seq, index): Span => [seq + 1, (found[index] ?? last + 1) - 1])
    .filter(([from, to]) => from <= to)
    .map((span) => ({ ...gap, span }));
}
