/** Runs a limited number of tasks at once, and those of one line in the order in which they came. */
export class Turns {
  readonly #lastOf = new Map<string, Promise<unknown>>();
  readonly #waiting: (() => void)[] = [];

  constructor(private free: number) {}

  /** Once a task has rejected, those that wait behind it in its line reject too, and do not run. */
  run<T>(line: string, task: () => Promise<T>): Promise<T> {
    const result = (this.#lastOf.get(line) ?? Promise.resolve()).then(() => this.#inSlot(task));
    const forget = (): void => {
      if (this.#lastOf.get(line) === result) this.#lastOf.delete(line);
    };
    this.#lastOf.set(line, result);
    result.then(forget, forget);
    return result;
  }

  /** Resolves when no task is left. */
  async idle(): Promise<void> {
    while (this.#lastOf.size > 0) await Promise.allSettled(this.#lastOf.values());
  }

  async #inSlot<T>(task: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.free++;
    }
  }
}
