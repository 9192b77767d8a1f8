import { quote } from '#core';
import { EventValues } from '#core/json';
import type { StoredEvent } from '#core/sink';
import type { Finding } from '#store/reports';

/** Finds the paths that a sink reads and no event has. Their columns agree with any event, and are wrong. */
export class UnseenPaths {
  /** Whether an event has lacked it. A null on the way to it says nothing either way. */
  readonly #unseen: Map<string, boolean>;

  constructor(paths: readonly string[] = []) {
    this.#unseen = new Map(paths.map((path) => [path, false]));
  }

  look(events: readonly StoredEvent[]): void {
    for (const event of events) {
      if (this.#unseen.size === 0) return;
      if (event.tombstone) continue;
      const values = new EventValues(event);
      for (const path of this.#unseen.keys()) {
        if (values.at(path) === undefined) this.#unseen.set(path, true);
        else if (values.at(path.replace(/\.[^.]+$/, '')) !== 'null') this.#unseen.delete(path);
      }
    }
  }

  findings(): Finding[] {
    const lacked = [...this.#unseen].filter(([, wasLacked]) => wasLacked);
    return lacked.map(([path]) => ({
      kind: 'altered',
      seq: null,
      id: null,
      key: null,
      detail: `No event has ${quote(path)}. Correct that path in the destination's columns, or list its column under "optional".`,
      repairable: false,
    }));
  }
}
