import { EventEmitter } from 'node:events';
import { Alarm } from '#core';

const SHORTEST_WAIT_MS = 4;

const nudges = new EventEmitter().setMaxListeners(0);

export const placeOf = ({ schema }: { schema: string }, destination: string): string =>
  `${schema} ${destination}`;

/** Spares the other side its wait if it is in this process. Otherwise that finds out by asking the source. */
export const nudge = (about: 'offers' | 'answers', place: string): void =>
  void nudges.emit(`${about} ${place}`);

/** Paces the questions to the source: soon after something has happened, and less often while nothing does. */
export class Pace {
  #waitMs = SHORTEST_WAIT_MS;
  readonly #alarm = new Alarm();
  readonly #name: string;

  constructor(
    about: 'offers' | 'answers',
    place: string,
    private readonly longestMs: number,
  ) {
    this.#name = `${about} ${place}`;
    nudges.on(this.#name, this.hurry);
  }

  /** Ends the wait, or spares the next one. */
  readonly hurry = (): void => {
    this.reset();
    this.#alarm.ring();
  };

  /** Something was found, so more may come soon. */
  reset(): void {
    this.#waitMs = SHORTEST_WAIT_MS;
  }

  async wait(): Promise<void> {
    const ms = Math.min(this.#waitMs, this.longestMs);
    this.#waitMs = 1.5 * ms;
    await this.#alarm.sleep(ms);
  }

  close(): void {
    nudges.off(this.#name, this.hurry);
    this.hurry();
  }
}
