/**
 * Lets a few pieces of work run at once, in the order in which they came. One that has run for
 * `patienceMs` no longer counts, so work that hangs holds up the rest only for that long.
 */
export class Turnstile {
  readonly #waiting: (() => void)[] = [];
  #free: number;

  constructor(
    atOnce: number,
    private readonly patienceMs: number,
  ) {
    this.#free = atOnce;
  }

  async pass<T>(work: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));

    let counts = true;
    const makeRoom = (): void => {
      if (!counts) return;
      counts = false;
      clearTimeout(timer);
      const next = this.#waiting.shift();
      if (next) next();
      else this.#free++;
    };
    const timer = setTimeout(makeRoom, this.patienceMs).unref();
    try {
      return await work();
    } finally {
      makeRoom();
    }
  }
}
