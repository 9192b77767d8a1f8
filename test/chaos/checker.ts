// Judges a run from the writers' ledger and from what the destinations saw. It imports nothing of
// Ferrybox, and believes nothing that is in the outbox's own tables.
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { metadataOf, occurredAtOf, payloadOf, SIDE_EFFECT_TYPE } from './ledger.js';

/** A fault can cost a confirmation that came this long before it and was not recorded yet. */
const UNRECORDED_MS = 2000;

const sortedKeys = (_, value) =>
  value?.constructor === Object
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
    : value;

/** 48 bits that stand for all that a copy of an event holds. A webhook is sent no metadata. */
export function fingerprint(copy) {
  const {
    type,
    key,
    version,
    occurredAt,
    payload,
    tombstone,
    schemaVersion,
    origin,
    metadata = metadataOf(payload?.n),
  } = copy;
  const fields = [
    type,
    key ?? null,
    Number(version ?? 0),
    new Date(occurredAt).getTime(),
    payload,
    tombstone === true,
    schemaVersion,
    origin ?? null,
    metadata,
  ];
  return createHash('md5').update(JSON.stringify(fields, sortedKeys)).digest().readUIntBE(0, 6);
}

export function expectedContent({ type, key, revision }, n) {
  return fingerprint({
    type,
    key,
    version: revision,
    schemaVersion: 1,
    occurredAt: occurredAtOf(n),
    payload: payloadOf(n),
    tombstone: type === 'thing.deleted',
  });
}

export function check({ ledger, transactions, outbox, logs, hooks, mirror, resets, faults }) {
  const committed = ledger.map(
    ({ state, transaction }) =>
      state === 'acknowledged' || (state === 'unknown' && transactions.has(transaction)),
  );
  const contents = ledger.map(expectedContent);
  const report = {
    committed: committed.filter(Boolean).length,
    lost: 0,
    invented: 0,
    changed: 0,
    outOfOrder: mirror.stepsBack,
    mirrorRowsThatDiffer: mirrorDifferences(ledger, committed, mirror.rows),
    resetsIgnored: resetsIgnored(hooks.hook, resets),
    sideEffectsRepeatedUnexplained: unexplainedRepeats(hooks.mail, faults).length,
    sideEffectsRepeated: repeats(hooks.mail),
    repeats: repeats(hooks.hook) + repeats(hooks.mail),
    sideEffectsNearAFault: hooks.mail.filter((arrival) => nearAFault(arrival, faults)).length,
    sideEffectCalls: hooks.mail.length,
    longestStallMs: 0,
    longestStall: { destination: '', from: 0, to: 0 },
    longestWaitMs: 0,
  };

  function compare(copies, wanted) {
    const found = new Uint8Array(ledger.length);
    for (const { n, content } of copies) {
      if (!wanted[n]) report.invented++;
      else if (content !== contents[n]) report.changed++;
      found[n] = 1;
    }
    report.lost += wanted.filter((isWanted, n) => isWanted && !found[n]).length;
  }

  function follow(destination, arrivals, wanted, since = 0) {
    const firsts = firstArrivals(arrivals, wanted);
    report.outOfOrder += overtakers(ledger, firsts);
    // A late destination's events wait for its whole history, which says nothing of recovery.
    for (const { n, at } of since ? [] : firsts)
      report.longestWaitMs = Math.max(report.longestWaitMs, at - ledger[n].endedAt);
    const { from, to } = longestStall(ledger, firsts, since);
    if (to - from <= report.longestStallMs) return;
    Object.assign(report, { longestStallMs: to - from, longestStall: { destination, from, to } });
  }

  const mailed = committed.map(
    (isCommitted, n) => isCommitted && ledger[n].type === SIDE_EFFECT_TYPE,
  );
  compare(outbox, committed);
  for (const [name, wanted] of [
    ['hook', committed],
    ['mail', mailed],
  ]) {
    compare(hooks[name], wanted);
    follow(name, hooks[name], wanted);
  }
  for (const { name, rows, arrivals, addedAt } of logs) {
    compare(rows, committed);
    follow(name, arrivals, committed, addedAt);
  }
  return report;
}

/** The counts that must be zero. */
export const VIOLATIONS = [
  'lost',
  'invented',
  'changed',
  'outOfOrder',
  'mirrorRowsThatDiffer',
  'resetsIgnored',
  'sideEffectsRepeatedUnexplained',
];

function firstArrivals(arrivals, wanted) {
  const seen = new Set();
  return arrivals.filter(({ n }) => wanted[n] && !seen.has(n) && seen.add(n));
}

/** Events that first arrived after a later one of their key. */
function overtakers(ledger, firsts) {
  const newest = new Map();
  return firsts.filter(({ n }) => {
    const { key, revision } = ledger[n];
    if (key === null) return false;
    if (revision < newest.get(key)) return true;
    newest.set(key, revision);
    return false;
  }).length;
}

/** The longest time for which an event was waiting and nothing new arrived. */
function longestStall(ledger, firsts, since) {
  let [longest, waitingSince] = [{ from: 0, to: 0 }, Infinity];
  for (let index = firsts.length - 1; index >= 0; index--) {
    waitingSince = Math.min(waitingSince, ledger[firsts[index].n].endedAt);
    const [from, to] = [
      Math.max(firsts[index - 1]?.at ?? 0, waitingSince, since),
      firsts[index].at,
    ];
    if (to - from > longest.to - longest.from) longest = { from, to };
  }
  return longest;
}

function mirrorDifferences(ledger, committed, rows) {
  const newest = new Map();
  ledger.forEach(({ key, revision }, n) => {
    if (committed[n] && key !== null && revision > (ledger[newest.get(key)]?.revision ?? 0))
      newest.set(key, n);
  });
  const found = new Map<string, any>(rows.map((row) => [row.key, row]));
  return [...new Set([...newest.keys(), ...found.keys()])].filter((key) => {
    const n = newest.get(key);
    const expected =
      n === undefined || ledger[n].type === 'thing.deleted'
        ? undefined
        : { key, version: ledger[n].revision, payload: payloadOf(n) };
    return !isDeepStrictEqual(found.get(key), expected);
  }).length;
}

/** Events that did not arrive again after their flag was reset. */
function resetsIgnored(arrivals, resets) {
  const last = new Map(arrivals.map(({ n, at }) => [n, at]));
  return resets.flatMap(({ numbers, at }) => numbers.filter((n) => last.get(n) < at)).length;
}

function repeats(arrivals) {
  return arrivals.length - new Set(arrivals.map(({ n }) => n)).size;
}

/** Whether a fault hit the very relay that made this call, in time to cost it the confirmation. */
function nearAFault({ relay, at }, faults) {
  return faults.some(
    ({ hits, startedAt, feltUntil }) =>
      hits.includes(relay) && at >= startedAt - UNRECORDED_MS && at <= feltUntil,
  );
}

/** Whether the repeat had been begun first, and a fault held it up while another relay took over. */
function overtaken(earlier, repeat, faults) {
  return faults.some(
    ({ hits, startedAt, feltUntil }) =>
      hits.includes(repeat.relay) &&
      earlier.relay !== repeat.relay &&
      repeat.begunAt <= startedAt &&
      startedAt <= earlier.at &&
      repeat.at <= feltUntil,
  );
}

/** Each with the call before it. */
export function unexplainedRepeats(arrivals, faults) {
  const before = new Map();
  return arrivals.flatMap((arrival) => {
    const earlier = before.get(arrival.n);
    before.set(arrival.n, arrival);
    const explained =
      !earlier || nearAFault(earlier, faults) || overtaken(earlier, arrival, faults);
    return explained ? [] : { earlier, repeat: arrival };
  });
}
