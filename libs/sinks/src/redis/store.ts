import type { StoredEvent, WriteContext } from '#core/sink';

/** Runs a Lua script, and gives its reply. */
export type Evaluate = (
  script: string,
  keys: readonly string[],
  values: readonly string[],
) => Promise<unknown>;

/**
 * One way to keep events in Redis. A batch is one script, which looks at every key before it
 * writes any: Redis undoes nothing, and the relay sends both halves of a failed batch again.
 * The first line `#!lua` makes a server that takes no writes reject the script before it starts.
 */
export interface Store {
  /** Whether all events go to one Redis key, so that what stops one of them stops all. */
  readonly oneKey: boolean;
  write(evaluate: Evaluate, events: readonly StoredEvent[], context: WriteContext): Promise<void>;
}
