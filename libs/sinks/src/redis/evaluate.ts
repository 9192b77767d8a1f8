/**
 * Runs a Lua script, and gives its reply. A batch is one script, which looks at every key before it
 * writes any: Redis undoes nothing, and the relay sends both halves of a failed batch again.
 * The first line `#!lua` makes a server that takes no writes reject the script before it starts.
 */
export type Evaluate = (
  signal: AbortSignal,
  script: string,
  keys: readonly string[],
  values: readonly (string | Buffer)[],
) => Promise<unknown>;
