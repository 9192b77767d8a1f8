import type { EndpointAction } from '#store/endpoints';

/** The requests that can take long. A change may wait for a lock, which a search must not have to wait out. */
const LINE_OF: Partial<Record<EndpointAction, 'changes' | 'searches'>> = {
  update: 'changes',
  rotate: 'changes',
  disable: 'changes',
  enable: 'changes',
  remove: 'changes',
  retry: 'changes',
  deliveries: 'searches',
  attempts: 'searches',
};

/** Runs one change and one search of a tenant at a time, so that no tenant takes all of the connections. */
export class Lines {
  readonly #lastOf = new Map<string, Promise<void>>();

  run<T>(tenant: string, action: EndpointAction, work: () => Promise<T>): Promise<T> {
    const kind = LINE_OF[action];
    if (!kind) return work();
    const line = `${kind} ${tenant}`;
    const result = this.#lastOf.get(line)?.then(work) ?? work();
    const leave = (): void => {
      if (this.#lastOf.get(line) === ended) this.#lastOf.delete(line);
    };
    const ended = result.then(leave, leave);
    this.#lastOf.set(line, ended);
    return result;
  }
}
