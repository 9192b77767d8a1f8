/** An event of a key with a long history. */
export type Place = readonly [keyId: string, version: string, seq: string];

/** Events that follow each other in a key. */
interface Run {
  readonly first: Place;
  last: Place;
}

/** To pass over fewer removed events than this costs less than to go round them. */
export const LONG_RUN = 32;
const MOST_KEYS = 100_000;

const lengthOf = ({ first, last }: Run): bigint => BigInt(last[1]) - BigInt(first[1]) + 1n;

/** What one pruning has removed of long histories, as the `p_gone` of the SQL functions. */
export class PrunedRuns {
  readonly #byKey = new Map<string, Run[]>();
  #server: string | undefined;

  /** `server` names the one that the next chunk is on. After a failover, what was removed may be back. */
  describe(server: string, chunk: readonly Place[]): string {
    if (server !== this.#server) this.#byKey.clear();
    this.#server = server;
    const known = [...new Set(chunk.map(([keyId]) => keyId))].map((keyId) => {
      const runs = this.#byKey.get(keyId) ?? [];
      const spans = (at: 1 | 2): string =>
        `{${runs.map(({ first, last }) => `[${first[at]},${last[at]}]`).join()}}`;
      return [keyId, { versions: spans(1), seqs: spans(2) }];
    });
    return JSON.stringify(Object.fromEntries(known));
  }

  /** Takes events in the order of their seqs, once their removal has committed. */
  add(removed: readonly Place[]): void {
    for (const place of removed) {
      const [keyId, version] = place;
      const runs = this.#byKey.get(keyId) ?? [];
      const run = runs.at(-1);
      if (run && BigInt(run.last[1]) + 1n === BigInt(version)) {
        run.last = place;
        continue;
      }
      if (run && lengthOf(run) < LONG_RUN) runs.pop();
      runs.push({ first: place, last: place });
      if (this.#byKey.size < MOST_KEYS) this.#byKey.set(keyId, runs);
    }
  }
}
