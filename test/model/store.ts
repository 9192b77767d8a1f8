import { StoreChanged } from 'ferrybox';

/** A log in memory, which keeps a mark as the sink contract asks, and can go back in time. */
export class MemoryStore {
  held = new Set<number>();
  #mark = null;
  #backup = { held: new Set<number>(), mark: null };

  marks = {
    read: async () => ({ mark: this.#mark, empty: this.held.size === 0 }),
    claim: async ({ replaces, token, batches }) => {
      if ((this.#mark?.token ?? null) !== replaces) return;
      const highest = Math.max(batches, this.#mark?.batches ?? 0);
      this.#mark = { token, batches: highest, newest: '', latest: '', damaged: false };
    },
  };

  write(events, stamp) {
    const mark = this.#mark;
    if (!mark || mark.damaged || mark.token !== stamp.token || mark.batches < stamp.batches)
      throw new StoreChanged();
    for (const { n } of events) this.held.add(n);
    this.#mark = {
      ...mark,
      batches: mark.batches + 1,
      newest: stamp.newest > mark.newest ? stamp.newest : mark.newest,
      latest: stamp.latest ?? mark.latest,
    };
    stamp.counted(this.#mark.batches);
  }

  backUp() {
    this.#backup = { held: new Set(this.held), mark: this.#mark };
  }

  /** Returns what it holds afterwards. */
  restore(to: 'backup' | 'emptied' | 'dropped') {
    if (to === 'backup') this.#mark = this.#backup.mark;
    else if (to === 'dropped') this.#mark = null;
    else if (this.held.size > 0) this.#mark = { ...this.#mark, damaged: true };
    return (this.held = new Set(to === 'backup' ? this.#backup.held : []));
  }
}
