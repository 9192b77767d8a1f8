import { SLOW_MS } from './admission.js';

/** The place of one connection in a pool. */
export class Seat {
  /** When its call began, if it has one. */
  takenAt: number | undefined;
  readonly waiting: ((seat: Seat) => void)[] = [];
  timer: NodeJS.Timeout | undefined;
  /** Asks its call to end soon and queue again, and says whether it will. */
  evict: (() => boolean) | undefined;

  constructor(readonly number: number) {}
}

/**
 * Chooses the connection for a call, in a pool that serves many schemas. A server's process compiles and
 * keeps a schema's functions, which takes megabytes and tens of milliseconds for each. So half of the connections are
 * homes, and a schema's quick calls all go to one of those. The others are spare, for any call that may be slow.
 */
export class Seats {
  readonly #seats: Seat[] = [];
  #homes = 1;

  /** It never shrinks, as calls may be under way. */
  resize(size: number): void {
    while (this.#seats.length < size) this.#seats.push(new Seat(this.#seats.length));
    this.#homes = Math.max(1, Math.floor(this.#seats.length / 2));
  }

  get homes(): number {
    return this.#homes;
  }

  isSpare({ number }: Seat): boolean {
    return number >= this.#homes;
  }

  /** `home` is the same number for all calls of a schema. */
  async take(home: number | undefined): Promise<Seat> {
    const seat = home === undefined ? undefined : this.#seats[home % this.#homes];
    if (!seat) return this.#takeAny();
    if (seat.takenAt === undefined) return this.#take(seat);
    return new Promise((resolve) => {
      seat.waiting.push(resolve);
      this.#watch(seat);
    });
  }

  leave(seat: Seat): void {
    clearTimeout(seat.timer);
    seat.takenAt = seat.timer = seat.evict = undefined;
    seat.waiting.shift()?.(this.#take(seat));
    if (seat.waiting.length > 0) this.#watch(seat);
  }

  /** A slow call may be waiting for a lock, so it has to leave a home that others wait for. If it stays, they go elsewhere. */
  #watch(seat: Seat): void {
    const onSlow = (): void => {
      const { evict } = seat;
      seat.timer = seat.evict = undefined;
      if (evict?.()) seat.timer = setTimeout(onSlow, SLOW_MS);
      else for (const resolve of seat.waiting.splice(0)) resolve(this.#takeAny());
    };
    if (seat.timer) return;
    const leftMs = (seat.takenAt ?? 0) + SLOW_MS - performance.now();
    if (leftMs <= 0) onSlow();
    else seat.timer = setTimeout(onSlow, leftMs);
  }

  #takeAny(): Seat {
    const free = this.#seats.filter(({ takenAt }) => takenAt === undefined);
    const seat = free.find((one) => this.isSpare(one)) ?? free[0];
    if (!seat) throw new Error('More calls were admitted than the pool has connections');
    return this.#take(seat);
  }

  #take(seat: Seat): Seat {
    seat.takenAt = performance.now();
    return seat;
  }
}
