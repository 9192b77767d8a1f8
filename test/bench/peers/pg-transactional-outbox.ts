// pg-transactional-outbox on logical replication, its faster mode: every poll of the other mode sorts
// the whole backlog. In both, each message is locked and marked in a transaction of its own.
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import {
  createReplicationSemaphoreConcurrencyController,
  DatabaseSetup,
  getDefaultLogger,
  initializeReplicationMessageListener,
} from 'pg-transactional-outbox';
import { copy } from '../job.js';

// The default is one message at a time. This gives up order by key, so that commits overlap.
const CONCURRENCY = 20;
const TABLE = { outboxOrInbox: 'outbox', schema: 'public', table: 'outbox' };
const PUBLICATION = 'outbox';

/** A slot's name has to be unique on the server, not just in its database. */
const slotOf = (url) =>
  `outbox_${new URL(url).pathname.slice(1).toLowerCase().replace(/\W/g, '_')}`;

async function query(connectionString, text, values = []) {
  const client = new pg.Client({ connectionString });
  await client.connect();
  try {
    return await client.query(text, values);
  } finally {
    await client.end();
  }
}

export async function setUp(sourceUrl) {
  await query(sourceUrl, DatabaseSetup.dropAndCreateTable(TABLE));
  await query(
    sourceUrl,
    `create publication ${PUBLICATION} for table outbox with (publish = 'insert')`,
  );
  await query(sourceUrl, `select pg_create_logical_replication_slot($1, 'pgoutput')`, [
    slotOf(sourceUrl),
  ]);
}

/** The library stores one message at a time, so the backlog goes straight into its table. */
export async function load(sourceUrl, events) {
  await query(
    sourceUrl,
    `insert into outbox (id, aggregate_type, aggregate_id, message_type, concurrency, payload)
     select id, 'order', key, type, 'parallel', payload
     from jsonb_to_recordset($1) as (id uuid, type text, key text, payload jsonb)`,
    [JSON.stringify(events)],
  );
}

/** The library's semaphore, with a `drain()`: its shutdown closes the pool under waiting messages. */
function drainableSemaphore() {
  const semaphore = createReplicationSemaphoreConcurrencyController(CONCURRENCY);
  let draining = false;
  let running = 0;
  return {
    cancel: semaphore.cancel,
    async acquire(message) {
      const release = await semaphore.acquire(message);
      if (draining) return new Promise(() => {});
      running++;
      return () => {
        running--;
        release();
      };
    },
    async drain() {
      draining = true;
      while (running > 0) await sleep(5);
    },
  };
}

export async function start({ sourceUrl, targetUrl }) {
  const target = new pg.Pool({ connectionString: targetUrl, max: CONCURRENCY });
  const concurrencyStrategy = drainableSemaphore();
  const logger = getDefaultLogger('outbox');
  logger.level = 'warn';
  const [shutdown] = initializeReplicationMessageListener(
    {
      outboxOrInbox: 'outbox',
      dbListenerConfig: { connectionString: sourceUrl },
      dbHandlerConfig: { connectionString: sourceUrl, max: CONCURRENCY },
      settings: {
        dbSchema: TABLE.schema,
        dbTable: TABLE.table,
        dbPublication: PUBLICATION,
        dbReplicationSlot: slotOf(sourceUrl),
        // Off, as its docs have them for an outbox. The second costs a transaction per message.
        enableMaxAttemptsProtection: false,
        enablePoisonousMessageProtection: false,
        // Cleaning up would only take time from the job.
        messageCleanupIntervalInMs: 0,
      },
    },
    {
      async handle({ id, messageType: type, aggregateId: key, payload }) {
        await copy(target, [{ id, type, key, payload }]);
      },
    },
    logger,
    { concurrencyStrategy },
  );

  return async () => {
    await concurrencyStrategy.drain();
    await shutdown();
    await target.end();
  };
}

/** Drops the slot, which would otherwise hold back the server's WAL. */
export async function tearDown(sourceUrl) {
  const onSlot = (call) =>
    query(sourceUrl, `select ${call} from pg_replication_slots where slot_name = $1`, [
      slotOf(sourceUrl),
    ]);
  // The slot's sender can outlive its client for a moment, and a slot in use cannot be dropped.
  await onSlot('pg_terminate_backend(active_pid, 5000)');
  await onSlot('pg_drop_replication_slot(slot_name)');
}
