import { untilAborted, within } from '#core';
import { invalidConfig } from '#core/config';
import { BATCH_BYTES, sizeOf } from './size.js';
import type { Entry, Page, Source } from './source.js';

export type Rows<Row> = Source<Row> | Iterable<Row> | AsyncIterable<Row>;

const CLOSE_TIMEOUT_MS = 2000;

export function asSource<Row>(rows: Rows<Row>): Source<Row> {
  const given: unknown = rows;
  if (typeof given === 'object' && given !== null) {
    if (typeof (given as Partial<Source<Row>>).pages === 'function') return given as Source<Row>;
    if (Symbol.iterator in given || Symbol.asyncIterator in given)
      return { pages: (size) => pagesOf(given as AsyncIterable<Row>, size) };
  }
  throw invalidConfig('source must be a fileSource(), a sqlSource(), or an iterable of rows');
}

async function* pagesOf<Row>(rows: AsyncIterable<Row>, size: number): AsyncIterable<Page<Row>> {
  let entries: Entry<Row>[] = [];
  let line = 0;
  let bytes = 0;
  for await (const row of rows) {
    entries.push({ line: ++line, row });
    bytes += sizeOf(row);
    if (entries.length < size && bytes < BATCH_BYTES) continue;
    yield { entries };
    entries = [];
    bytes = 0;
  }
  if (entries.length > 0) yield { entries };
}

/** Pages, of which the next can be read while the caller waits for the database. */
export class ReadAhead<T> implements AsyncIterable<T> {
  readonly #pages: AsyncIterator<T>;
  #next: Promise<IteratorResult<T>> | undefined;

  constructor(
    pages: AsyncIterable<T>,
    private readonly signal: AbortSignal,
  ) {
    this.#pages = pages[Symbol.asyncIterator]();
  }

  /** Begins on the next page, unless that has been done. Its error is met when its turn comes. */
  begin(): void {
    this.#read().catch(() => undefined);
  }

  async *[Symbol.asyncIterator](): AsyncIterator<T> {
    try {
      for (;;) {
        const page = await untilAborted(this.signal, this.#read());
        if (page.done) return;
        this.#next = undefined;
        yield page.value;
      }
    } finally {
      // A source that is stuck in a read closes only when that ends.
      const closed = Promise.resolve(this.#pages.return?.());
      await within(CLOSE_TIMEOUT_MS, closed).catch(() => undefined);
    }
  }

  async #read(): Promise<IteratorResult<T>> {
    return (this.#next ??= this.#pages.next());
  }
}
