// Judges a run from the writers' ledger and from what the destinations saw. It imports nothing of
// Ferrybox, and believes nothing that is in the outbox's own tables.
import { createHash } from 'node:crypto';
import { alarmsMisjudged, historiesConfused, historiesOf } from './histories.js';
import {
  HOOK_TYPES,
  metadataOf,
  occurredAtOf,
  payloadOf,
  PULLED_TYPES,
  SIDE_EFFECT_TYPE,
} from './ledger.js';
import { chosenPayloadOf, mirrorDifferences, stepsBack } from './mirror-rules.js';

/** A fault can cost a confirmation that came this long before it and was not recorded yet. */
const UNRECORDED_MS = 2000;

/** PostgreSQL logs a sequence this far ahead, so a crash or a promotion skips as many. */
const SEQS_LOGGED_AHEAD = 33;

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

export function check(evidence) {
  const { ledger, outbox, logs, hooks, pull, mirror, chosen, resets, faults, failovers, looks } =
    evidence;
  const histories = historiesOf(evidence);
  const { committed, gone } = histories;
  const contents = ledger.map(expectedContent);
  const keptResets = resets.filter((reset) => !histories.lostInFailover(reset));
  const highestSeq = ledger.length + SEQS_LOGGED_AHEAD * faults.length;
  const differing = (rows, repaired, shape?) =>
    mirrorDifferences(ledger, histories, rows, { repaired, shape });
  const report = {
    committed: committed.filter(Boolean).length,
    commitsLostInFailovers: ledger.filter(({ state }, n) => gone[n] && state === 'acknowledged')
      .length,
    lostCommitsAtTheWebhook: firstArrivals(hooks.hook, gone).length,
    resetsLostInFailovers: resets.length - keptResets.length,
    lossesReported: looks.filter(({ held, reported }) => held > 0 && reported).length,
    lost: 0,
    invented: 0,
    changed: 0,
    falselyFlagged: 0,
    outOfOrder: stepsBack(ledger, histories, mirror.steps),
    seqsThatJumped: outbox.filter(({ seq }) => seq > highestSeq).length,
    historiesConfused:
      historiesConfused(ledger, histories, hooks.hook) +
      historiesConfused(ledger, histories, pull.arrivals),
    ...alarmsMisjudged(looks),
    mirrorRowsThatDiffer: differing(mirror.rows, false),
    mirrorRowsThatDifferAfterRepair: differing(mirror.repairedRows, true),
    filteredRowsThatDiffer: differing(chosen.rows, false, chosenPayloadOf),
    filteredRowsThatDifferAfterRepair: differing(chosen.repairedRows, true, chosenPayloadOf),
    leaks: chosen.leaks.length,
    keysShared: keysShared(pull.holds, failovers),
    resetsIgnored:
      resetsIgnored(hooks.hook, keptResets, committed) +
      resetsIgnored(pull.arrivals, keptResets, committed),
    sideEffectsRepeatedUnexplained: unexplainedRepeats(hooks.mail, faults, failovers).length,
    sideEffectsRepeated: repeats(hooks.mail),
    repeats: repeats(hooks.hook) + repeats(hooks.mail),
    sideEffectsNearAFault: hooks.mail.filter((arrival) => nearAFault(arrival, faults)).length,
    sideEffectCalls: hooks.mail.length,
    longestStallMs: 0,
    longestStall: { destination: '', from: 0, to: 0 },
    longestWaitMs: 0,
  };

  function compare(destination, copies, wanted, tolerated) {
    const found = new Uint8Array(ledger.length);
    for (const { n, content } of copies) {
      if (!wanted[n] && !tolerated[n]) report.invented++;
      else if (content !== contents[n]) report.changed++;
      found[n] = 1;
    }
    report.lost += wanted.filter((isWanted, n) => isWanted && !found[n]).length;
    report.falselyFlagged += outbox.filter(
      ({ n, flagged }) => !found[n] && flagged.includes(destination),
    ).length;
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

  compare('outbox', outbox, committed, []);
  for (const [name, types, arrivals] of [
    ['hook', HOOK_TYPES, hooks.hook],
    ['mail', [SIDE_EFFECT_TYPE], hooks.mail],
    ['pull', PULLED_TYPES, pull.arrivals],
  ]) {
    const [wanted, tolerated] = [committed, gone].map((events) =>
      events.map((is, n) => is && types.includes(ledger[n].type)),
    );
    compare(name, arrivals, wanted, tolerated);
    follow(name, arrivals, wanted);
  }
  for (const { name, rows, arrivals, addedAt } of logs) {
    compare(name, rows, committed, gone);
    follow(name, arrivals, committed, addedAt);
  }

  // Any relay may have made a call to an endpoint.
  const ofAnyRelay = faults.map((fault) => ({
    ...fault,
    hits: fault.hits.length > 0 ? [undefined] : [],
  }));
  for (const { tenant, types, owedFrom, removed, arrivals } of evidence.endpoints ?? []) {
    const own = ledger.map(
      ({ type }, n) =>
        (committed[n] || gone[n]) && types.includes(type) && metadataOf(n).tenant === tenant,
    );
    const kept = own.map((is, n) => is && committed[n]);
    compare(
      'an endpoint',
      arrivals,
      kept.map((is, n) => is && n >= owedFrom && !removed),
      own,
    );
    report.outOfOrder += overtakers(ledger, firstArrivals(arrivals, kept));
    report.sideEffectsRepeatedUnexplained += unexplainedRepeats(
      arrivals,
      ofAnyRelay,
      failovers,
    ).length;
  }
  return report;
}

/** The counts that must be zero. */
export const VIOLATIONS = [
  'lost',
  'invented',
  'changed',
  'falselyFlagged',
  'outOfOrder',
  'seqsThatJumped',
  'historiesConfused',
  'lossesUnreported',
  'falseAlarms',
  'mirrorRowsThatDiffer',
  'mirrorRowsThatDifferAfterRepair',
  'filteredRowsThatDiffer',
  'filteredRowsThatDifferAfterRepair',
  'leaks',
  'keysShared',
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

/** Events that did not arrive again after their flag was reset. */
function resetsIgnored(arrivals, resets, committed) {
  const last = new Map(arrivals.map(({ n, at }) => [n, at]));
  return resets.flatMap(({ numbers, at }) =>
    numbers.filter((n) => committed[n] && last.get(n) < at),
  ).length;
}

/** How often a consumer was handed a key that another held. A failover forgets the holds that its standby missed. */
function keysShared(holds, failovers) {
  const last = new Map();
  const mayBeLost = ({ askedAt, from }) =>
    failovers.some(
      ({ laggedFrom = Infinity, promotedAt }) => from >= laggedFrom && askedAt <= promotedAt,
    );
  return holds
    .filter((hold) => hold.from < hold.to && !mayBeLost(hold))
    .sort((a, b) => a.from - b.from)
    .filter(({ key, from, to }) => {
      const heldUntil = last.get(key) ?? 0;
      last.set(key, Math.max(heldUntil, to));
      return from < heldUntil;
    }).length;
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

/** Whether the earlier call was recorded only on a primary whose standby lagged, and then took over. */
function forgotten(earlier, repeat, failovers) {
  return failovers.some(
    ({ laggedFrom = Infinity, killedAt }) =>
      earlier.at >= laggedFrom - UNRECORDED_MS && earlier.at <= killedAt && repeat.at >= killedAt,
  );
}

/** Each with the call before it. */
export function unexplainedRepeats(arrivals, faults, failovers) {
  const before = new Map();
  return arrivals.flatMap((arrival) => {
    const earlier = before.get(arrival.n);
    before.set(arrival.n, arrival);
    const explained =
      !earlier ||
      nearAFault(earlier, faults) ||
      overtaken(earlier, arrival, faults) ||
      forgotten(earlier, arrival, failovers);
    return explained ? [] : { earlier, repeat: arrival };
  });
}
