import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { DESTINATION_NAME, DESTINATION_NAME_RULE } from '#core/config/destination.js';
import { only } from '#core/database/database.js';
import { OlderWriters } from '#core/destinations/older-writers.js';
import type { Context, RunOptions } from './context.js';
import { audited, PATIENT } from './chunks.js';
import { checkDestination, invalidRequest, parseRequest } from './request.js';
import { walk } from './walk.js';

export interface RemoveRequest {
  readonly destination: string;
  readonly dryRun?: boolean;
}

export interface RenameRequest extends RemoveRequest {
  readonly to: string;
}

export interface RetireReport {
  readonly dryRun: boolean;
  /** The deliveries that were moved or deleted, and how many of them were owed. */
  readonly deliveries: number;
  readonly owed: number;
}

const removeRequest = z.strictObject({
  destination: z.string(),
  dryRun: z.boolean().default(false),
});
const renameRequest = removeRequest.extend({
  to: z.string().regex(DESTINATION_NAME, DESTINATION_NAME_RULE),
});

const CHUNK_ROWS = 5000;
const WAIT_MS = 100;

/** Keeps its flags, errors and idempotency keys. If it is interrupted, run it again. */
export async function renameDestination(
  context: Context,
  request: RenameRequest,
  options: RunOptions,
): Promise<RetireReport> {
  const { destination, to, dryRun } = parseRequest(renameRequest, request);
  const { successor } = await checkRetiring(context, destination, to);
  const [taken] = await context.db.query<{ name: string }>(
    `select name from ${context.schema}.destinations where name = $1 or $1 = any (former_names) and name <> $2`,
    [to, destination],
  );
  if (taken && successor !== to) {
    const how = taken.name === to ? 'is registered already' : `is a former name of "${taken.name}"`;
    throw invalidRequest(`"${to}" ${how}. Choose another name, or remove that destination first.`);
  }
  return retire(context, destination, to, dryRun, options);
}

/** Deletes its deliveries, owed ones too. Its store is left as it is. */
export async function removeDestination(
  context: Context,
  request: RemoveRequest,
  options: RunOptions,
): Promise<RetireReport> {
  const { destination, dryRun } = parseRequest(removeRequest, request);
  const { relays, leaving } = await checkRetiring(context, destination, null);
  if (
    !leaving &&
    (relays > 0 || context.config.destinations.some(({ name }) => name === destination))
  ) {
    throw invalidRequest(
      `"${destination}" is still in ${relays > 0 ? "a running relay's" : 'the'} configuration, and the next relay to start would register it afresh. Take it out and deploy that first.`,
    );
  }
  return retire(context, destination, null, dryRun, options);
}

interface Retiring {
  readonly leaving: boolean;
  readonly successor: string | null;
  readonly predecessor: string | null;
  readonly relays: number;
}

/** Refuses to begin while another change of the destination is unfinished. */
async function checkRetiring(
  context: Context,
  destination: string,
  to: string | null,
): Promise<Retiring> {
  await checkDestination(context, destination);
  const { db, schema } = context;
  const found = only(
    await db.query<Retiring>(
      `select leaving, successor, ${schema}.relays_serving(name) as relays,
         (select name from ${schema}.destinations where successor = $1) as predecessor
       from ${schema}.destinations where name = $1`,
      [destination],
    ),
  );
  const { leaving, successor, predecessor } = found;
  if (!predecessor && (!leaving || successor === to)) return found;
  const unfinished = predecessor
    ? `rename ${predecessor} ${destination}`
    : successor
      ? `rename ${destination} ${successor}`
      : `remove ${destination}`;
  throw invalidRequest(
    `An earlier change is unfinished. Run "ferrybox destinations ${unfinished}" first.`,
  );
}

async function retire(
  context: Context,
  destination: string,
  to: string | null,
  dryRun: boolean,
  options: RunOptions,
): Promise<RetireReport> {
  const { db, schema } = context;
  const { owed, total } = only(
    await db.query<{ owed: number; total: number | null }>(
      `select (owed + scheduled)::float8 as owed,
         case when $2 then (select count(*)::float8 from ${schema}.deliveries where destination = $1) end as total
       from ${schema}.owed_to($1)`,
      [destination, dryRun],
      PATIENT,
    ),
  );
  if (total !== null) return { dryRun, deliveries: total, owed };

  const transact = audited(context, to ? { to } : {});
  await transact((query) => query(`select ${schema}.begin_retiring($1, $2)`, [destination, to]));
  await waitUntilUnused(context, destination, options);

  let deliveries = 0;
  for await (const { first, last, fraction } of walk(context, [], {
    rows: CHUNK_ROWS,
    signal: options.signal,
  })) {
    const rows = await transact((query) =>
      query<{ count: number }>(`select ${schema}.retire_deliveries($1, $2, $3) as count`, [
        destination,
        first,
        last,
      ]),
    );
    deliveries += only(rows).count;
    options.onProgress?.({ done: deliveries, fraction });
  }
  await transact((query) => query(`select ${schema}.finish_retiring($1)`, [destination]));
  return { dryRun, deliveries, owed };
}

/** A writer may still add a delivery under the old name, and a relay record a confirmation. */
async function waitUntilUnused(
  { db, schema, config }: Context,
  destination: string,
  { signal, onWait }: RunOptions,
): Promise<void> {
  const writers = new OlderWriters(db, config.schema);
  for (;;) {
    const open = await writers.remaining();
    const leases = await db.query(
      `select from ${schema}.leases where destination = $1 and clock_timestamp() between renewed_at and expires_at`,
      [destination],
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
