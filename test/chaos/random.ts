/** A seeded generator (a 32-bit xorshift), so that a run can be planned again from its seed. */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  function next() {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  }
  for (let warmUp = 0; warmUp < 8; warmUp++) next();
  const between = (low, high) => low + Math.floor(next() * (high - low + 1));
  return {
    between,
    /** A gap between independent arrivals, which is 1 on average. */
    gap: () => -Math.log(1 - next()),
    chance: (probability) => next() < probability,
    pick: (items) => items[between(0, items.length - 1)],
    shuffle: (items) =>
      items
        .map((item) => [next(), item])
        .sort(([a], [b]) => a - b)
        .map(([, item]) => item),
  };
}
