// The checker's rules for the mirrors.
import { isDeepStrictEqual } from 'node:util';
import { payloadOf } from './ledger.js';

/** What the filtered mirror holds of an event, or nothing if it does not choose it. */
export function chosenPayloadOf(n) {
  const payload = payloadOf(n);
  delete payload.email;
  return payload.region === 'eu' ? payload : undefined;
}

/** Keys whose row is not their newest event. Until a repair, it may be a lost one that nothing has followed. */
export function mirrorDifferences(
  ledger,
  { newest, unanswered },
  rows,
  { repaired, shape = payloadOf },
) {
  const standing = new Map();
  ledger.forEach(({ key }, n) => {
    if (!repaired && unanswered(n)) standing.set(key, [...(standing.get(key) ?? []), n]);
  });
  const rowOf = (n) =>
    n === undefined || ledger[n].type === 'thing.deleted' || !shape(n)
      ? undefined
      : { key: ledger[n].key, version: ledger[n].revision, payload: shape(n) };

  const found = new Map<string, any>(rows.map((row) => [row.key, row]));
  return [...new Set([...newest.keys(), ...found.keys()])].filter(
    (key) =>
      ![newest.get(key), ...(standing.get(key) ?? [])].some((n) =>
        isDeepStrictEqual(found.get(key), rowOf(n)),
      ),
  ).length;
}

/** Rows that went from one event to an older one. Only a lost event may give way to a lower version. */
export function stepsBack(ledger, { gone, history }, steps) {
  return steps.filter(({ from, to }) => {
    if (gone[to] && history[to] < history[from]) return true;
    if (ledger[to].revision > ledger[from].revision) return false;
    return !gone[from] || (gone[to] && history[to] === history[from]);
  }).length;
}
