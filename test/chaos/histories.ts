// The checker's rules for failovers. Each failover ends one history of the source, and begins the next.

/**
 * Sorts the ledger's events into `committed`, which the source must have, and `gone`, which a
 * failover lost. `history` counts the failovers that came before each.
 */
export function historiesOf({ ledger, transactions, failovers }) {
  const lostInFailover = ({ transaction, endedAt }) =>
    !transactions.has(transaction) &&
    failovers.some(
      ({ laggedFrom = Infinity, promotedAt }) => endedAt >= laggedFrom && endedAt <= promotedAt,
    );

  const gone = ledger.map((entry) => entry.state !== 'rolled back' && lostInFailover(entry));
  const committed = ledger.map(
    ({ state, transaction }, n) =>
      !gone[n] &&
      (state === 'acknowledged' || (state === 'unknown' && transactions.has(transaction))),
  );
  const history = ledger.map(
    ({ endedAt }) => failovers.filter(({ promotedAt }) => promotedAt < endedAt).length,
  );

  const newest = new Map();
  ledger.forEach(({ key, revision }, n) => {
    if (committed[n] && key !== null && revision > (ledger[newest.get(key)]?.revision ?? 0))
      newest.set(key, n);
  });
  /** Whether an event is gone, and its key has had no event since that the source still has. */
  const unanswered = (n) => gone[n] && history[n] >= (history[newest.get(ledger[n].key)] ?? 0);

  return { lostInFailover, gone, committed, history, newest, unanswered };
}

/**
 * How often a receiver is misled if it takes the higher (epoch, version) for the newer: an event
 * whose epoch is not above that of one lost before it, or a key that ends on the wrong event.
 */
export function historiesConfused(
  ledger,
  { committed, gone, history, newest, unanswered },
  arrivals,
) {
  const known = arrivals.filter(({ n }) => committed[n] || gone[n]);
  const lostEpochs = [];
  for (const { n, epoch } of known)
    if (gone[n]) lostEpochs[history[n]] = Math.max(lostEpochs[history[n]] ?? 0, epoch);

  const [seen, winners] = [new Uint8Array(ledger.length), new Map()];
  let confused = 0;
  for (const { n, epoch } of known) {
    if (!seen[n] && lostEpochs.some((lost, of) => of < history[n] && lost >= epoch)) confused++;
    seen[n] = 1;
    const { key, revision } = ledger[n];
    const best = winners.get(key);
    if (key !== null && (!best || (epoch - best.epoch || revision - ledger[best.n].revision) > 0))
      winners.set(key, { n, epoch });
  }
  // A newest event that never came counts as lost.
  for (const [key, { n }] of winners)
    if (seen[newest.get(key)] && n !== newest.get(key) && !unanswered(n)) confused++;
  return confused;
}

/** A loss that no store holds any more may or may not have been noticed. */
export function alarmsMisjudged(looks) {
  return {
    lossesUnreported: looks.filter(({ held, reported }) => held > 0 && !reported).length,
    falseAlarms: looks.filter(({ lost, held, reported }) => reported && lost + held === 0).length,
  };
}
