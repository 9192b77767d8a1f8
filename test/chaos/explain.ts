import { unexplainedRepeats } from './checker.js';

const clock = (at) => new Date(at).toISOString();

/** The faults of a span of time, in seconds from its start. */
function faultsBetween(faults, from, to) {
  const seconds = (at) => ((at - from) / 1000).toFixed(1);
  const found = faults
    .filter(({ startedAt, feltUntil }) => startedAt < to && feltUntil > from - 5000)
    .map(({ kind, link, relay, startedAt, feltUntil }) => {
      const where = [relay === undefined ? [] : `relay ${relay}`, link ?? []].flat().join(', ');
      return `${kind}${where && ` (${where})`} ${seconds(startedAt)} to ${seconds(feltUntil)}`;
    });
  return found.join('; ') || 'none';
}

/** Lines that help to trace a run's worst moments in the relays' log. */
export function explain({ destination, from, to }, mail, faults, failovers) {
  const call = ({ relay, at, begunAt }) =>
    `relay ${relay} at ${clock(at)} (begun in the second after ${clock(begunAt)})`;
  return [
    `the longest stall was at "${destination}", from ${clock(from)}. Faults: ${faultsBetween(faults, from, to)}`,
    ...unexplainedRepeats(mail, faults, failovers)
      .slice(0, 10)
      .map(
        ({ earlier, repeat }) =>
          `side effect ${repeat.n} came from ${call(earlier)}, then from ${call(repeat)}. Faults: ${faultsBetween(faults, earlier.at, repeat.at)}`,
      ),
  ];
}
