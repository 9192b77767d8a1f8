import { describeError } from '#core';
import { takes } from '#core/config';
import type { StoredEvent } from '#core/sink';

/** A notice that the listener may have missed events. Read your state again. */
export interface MissedNotice {
  readonly missed: true;
  /** As a sentence, for a log. */
  readonly reason: string;
}

/** What a listener yields: an event, or a notice that events were missed. */
export type ListenerItem<Event> = { readonly missed: false; readonly event: Event } | MissedNotice;

/** A stream of live events. It listens from when you get it, until you leave its loop or close it. */
export interface Listener<Event> extends AsyncIterable<ListenerItem<Event>> {
  close(): void;
}

const MOST_WAITING = { events: 10_000, characters: 16_000_000 };

/** What one listener has yet to take. A slow one loses its own events, and holds up nobody. */
export class Queue<Event> implements Listener<Event> {
  #waiting: (StoredEvent | MissedNotice)[] = [];
  #characters = 0;
  #closed = false;
  #wake: (() => void) | undefined;

  constructor(
    readonly types: readonly string[],
    private readonly read: (stored: StoredEvent) => Event,
    private readonly onClose: () => void,
  ) {}

  add(event: StoredEvent): void {
    if (!takes(this.types, event.type)) return;
    if (this.#waiting.length >= MOST_WAITING.events || this.#characters > MOST_WAITING.characters) {
      [this.#waiting, this.#characters] = [[], 0];
      this.miss('The listener fell too far behind.');
    }
    this.#characters += sizeOf(event);
    this.#waiting.push(event);
    this.#wake?.();
  }

  miss(reason: string): void {
    this.#waiting.push({ missed: true, reason });
    this.#wake?.();
  }

  close(): void {
    this.#closed = true;
    this.#waiting = [];
    this.onClose();
    this.#wake?.();
  }

  [Symbol.asyncIterator](): AsyncIterator<ListenerItem<Event>, undefined> {
    // A generator's return() would wait for the next event.
    return {
      next: () => this.#next(),
      return: () => (this.close(), this.#next()),
    };
  }

  async #next(): Promise<IteratorResult<ListenerItem<Event>, undefined>> {
    while (!this.#closed) {
      const item = this.#waiting.shift();
      if (item) return { value: 'missed' in item ? item : this.#hear(item) };
      const others = this.#wake;
      await new Promise<void>((resolve) => {
        this.#wake = (): void => {
          this.#wake = undefined;
          others?.();
          resolve();
        };
      });
    }
    return { done: true, value: undefined };
  }

  #hear(stored: StoredEvent): ListenerItem<Event> {
    this.#characters -= sizeOf(stored);
    try {
      return { missed: false, event: this.read(stored) };
    } catch (error) {
      return { missed: true, reason: `Event ${stored.id} cannot be read: ${describeError(error)}` };
    }
  }
}

const sizeOf = ({ payloadJson, metadataJson }: StoredEvent): number =>
  payloadJson.length + metadataJson.length;
