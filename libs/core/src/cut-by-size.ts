/** The items in their order, in runs of at most `most`. One that is larger has a run to itself. */
export function cutBySize<T>(items: readonly T[], most: number, size: (item: T) => number): T[][] {
  const runs: T[][] = [];
  let bytes = Infinity;
  for (const item of items) {
    const more = size(item);
    if (bytes + more > most) {
      runs.push([]);
      bytes = 0;
    }
    runs.at(-1)?.push(item);
    bytes += more;
  }
  return runs;
}
