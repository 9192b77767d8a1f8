// What the console asks for, with ten million events against a hundred thousand.
import { Admin } from 'ferrybox/admin';
import { addInBulk, appendJob, emptyOutbox } from '../backlog.js';
import { keyOf } from '../job.js';
import { inTurns } from '../measure.js';

const SEARCH = { timeoutMs: 1000, payloadChars: 16_384 };
const key = keyOf(1);

/** These must not grow with the history. */
const INDEXED = {
  'the overview': (admin) => admin.overview(),
  'the failures': (admin) => admin.failures(),
  'the newest events': (admin) => admin.events({}, SEARCH),
  'the failed events': (admin) => admin.events({ state: 'failed' }, SEARCH),
  "a key's timeline": (admin) => admin.timeline(key, { limit: 10 }),
  'the count before re-driving what has failed': (admin) =>
    admin.redrive({ filter: { destination: 'main', state: 'failed' }, dryRun: true }),
};

const GROWING = {
  "a key's events": (admin) => admin.events({ key }, SEARCH),
  'the first answer of a search that finds nothing': (admin) =>
    admin.events({ payload: '{"status":"lost"}' }, SEARCH),
  'all of that search': (admin) => admin.events({ payload: '{"status":"lost"}' }),
  'the count before re-driving everything': (admin) => admin.redrive({ all: true, dryRun: true }),
  'a prune that finds nothing old enough': (admin) => admin.prune({ olderThan: '90d' }),
};

async function outboxOf(stage, events) {
  const source = await emptyOutbox(stage);
  await addInBulk(source, events, { delivered: true });
  await appendJob(source, 1000);
  await source.rows(
    `update outbox.deliveries set failed_at = now(), last_error = 'Refused ' || event_seq where not processed`,
  );
  await source.rows('vacuum analyze');
  return { source, admin: new Admin({ database: source.url }) };
}

const timed = (ask, admin) => async () => {
  const startedAt = performance.now();
  await ask(admin);
  return performance.now() - startedAt;
};

export async function run(stage, options) {
  const small = await outboxOf(stage, options.scaled(100_000));
  const large = await outboxOf(stage, options.scaled(10_000_000));
  const rows = [];
  for (const [name, ask] of Object.entries({ ...INDEXED, ...GROWING })) {
    // Once beforehand, to connect.
    if (name in INDEXED) for (const { admin } of [small, large]) await ask(admin);
    const times = await inTurns(options, {
      baseline: timed(ask, small.admin),
      ours: timed(ask, large.admin),
    });
    const atMost = name in INDEXED ? 2 : undefined;
    rows.push({ measure: `ten million events: ${name}`, unit: 'ms', ...times, atMost });
  }

  for (const { source, admin } of [small, large]) await admin.close().then(source.drop);
  return rows;
}
