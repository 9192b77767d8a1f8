import { within } from '#core';
import type { Sink } from '#core/sink';

const CLOSE_MS = 1000;

/** Closes a sink when its last user has let go. A sink of the user's own serves all of a relay's outboxes. */
export class OpenSinks {
  readonly #users = new Map<Sink, number>();

  /** Returns the function that lets go of it, which never rejects. */
  hold(sink: Sink): () => Promise<void> {
    this.#users.set(sink, (this.#users.get(sink) ?? 0) + 1);
    return async () => {
      const left = (this.#users.get(sink) ?? 0) - 1;
      if (left > 0) this.#users.set(sink, left);
      else if (this.#users.delete(sink)) {
        const closing = Promise.resolve().then(() => sink.close?.());
        await within(CLOSE_MS, closing).catch(() => undefined);
      }
    };
  }
}
