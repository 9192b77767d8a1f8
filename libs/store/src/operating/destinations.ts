import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { OlderWriters } from '../destinations/older-writers.js';
import type { PauseReport } from '../reports.js';
import type { Session } from '../session.js';
import { audited, type Operator, PATIENT, type RunOptions } from './chunks.js';
import { show } from './literal.js';
import { walk } from './walk.js';

export function setPaused(
  operator: Operator,
  name: string,
  paused: boolean,
  dryRun: boolean,
): Promise<PauseReport> {
  const update = sql`update @schema@.destinations set paused_at = ${paused ? sql`now()` : sql`null`}\nwhere name = ${name}`;
  const differs = sql`(paused_at is null) = ${paused}`;
  return audited(operator)(async (trx) => {
    const { owed } = await trx.one(
      sql<{ owed: number }>`select owed::float8 from @schema@.owed_to(${name})`,
    );
    const changed = await trx.finds(
      dryRun
        ? sql`select from @schema@.destinations where name = ${name} and ${differs}`
        : sql`${update} and ${differs} returning 1`,
    );
    return { dryRun, changed, owed, sql: show(sql`${update};`, trx) };
  });
}

/** The result of `Admin.renameDestination()` and `Admin.removeDestination()`. */
export interface RetireReport {
  readonly dryRun: boolean;
  /** The deliveries that were moved or deleted, and how many of them were owed. */
  readonly deliveries: number;
  readonly owed: number;
}

const CHUNK_ROWS = 5000;
const WAIT_MS = 100;

export function countRelays(on: Session, destination: string): Promise<number> {
  return on.value('relays_serving', [destination]);
}

/** Moves a destination's deliveries to the name `to`, or deletes them if that is null. */
export async function retire(
  operator: Operator,
  destination: string,
  to: string | null,
  dryRun: boolean,
  options: RunOptions,
): Promise<RetireReport> {
  const { outbox } = operator;
  const { owed, total } = await outbox.one(
    sql<{ owed: number; total: number | null }>`select (owed + scheduled)::float8 as owed,
        case when ${dryRun} then (select count(*)::float8 from @schema@.deliveries where @schema@.owner_of(destination) = ${destination}) end as total
      from @schema@.owed_to(${destination})`,
    PATIENT,
  );
  if (total !== null) return { dryRun, deliveries: total, owed };

  const transact = audited(operator, to ? { to } : {});
  await transact((trx) => trx.call('begin_retiring', [destination, to]));
  await waitUntilUnused(outbox, destination, options);

  let deliveries = 0;
  const chunks = walk(outbox, [], { rows: CHUNK_ROWS, signal: options.signal });
  for await (const { first, last, fraction } of chunks) {
    deliveries += await transact((trx) =>
      trx.value<number>('retire_deliveries', [destination, first, last]),
    );
    options.onProgress?.({ done: deliveries, fraction });
  }
  await transact((trx) => trx.call('finish_retiring', [destination]));
  return { dryRun, deliveries, owed };
}

/** A writer may still add a delivery under the old name, and a relay record a confirmation. */
async function waitUntilUnused(
  outbox: Session,
  destination: string,
  { signal, onWait }: RunOptions,
): Promise<void> {
  const writers = new OlderWriters(outbox);
  for (;;) {
    const open = await writers.remaining();
    const leases = await outbox.rows(
      sql`select from @schema@.lanes l join @schema@.leases s on s.id = l.lease
        where l.destination = ${destination} and clock_timestamp() between renewed_at and expires_at`,
    );
    if (open.length + leases.length === 0) return;
    onWait?.(
      open.length > 0
        ? `Waiting for older transactions to end: ${open.join(', ')}.`
        : 'Waiting for the relays to finish their calls.',
    );
    await sleep(WAIT_MS, undefined, { signal });
  }
}
