import { z } from 'zod';
import { only } from '#clients/postgres';
import { invalidRequest, parseRequest } from '#core';
import { DESTINATION_NAME, DESTINATION_NAME_RULE } from '#core/config';
import { findDestination, readDestinations, type Registered } from '#store';
import {
  countRelays,
  retire,
  type RetireReport,
  type RunOptions,
  setPaused,
} from '#store/operating';
import type { PauseReport } from '#store/reports';
import type { Context } from './context.js';
import { checkDestination, flag } from './request.js';

/** The argument of `Admin.removeDestination()`. */
export interface RemoveRequest {
  readonly destination: string;
  readonly dryRun?: boolean;
}

/** The argument of `Admin.renameDestination()`. */
export interface RenameRequest extends RemoveRequest {
  readonly to: string;
}

const ofDestination = z.strictObject({ destination: z.string(), dryRun: flag });
const renameRequest = ofDestination.extend({
  to: z.string().regex(DESTINATION_NAME, DESTINATION_NAME_RULE),
});

/** Keeps its flags, errors and idempotency keys. If it is interrupted, run it again. */
export async function renameDestination(
  context: Context,
  request: RenameRequest,
  options: RunOptions,
): Promise<RetireReport> {
  const { destination, to, dryRun } = parseRequest(renameRequest, request);
  const { successor } = await checkRetiring(context, destination, to);
  const taken = await findDestination(context.outbox, to);
  if (taken && successor !== to && (taken.name === to || taken.name !== destination)) {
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
  const { destination, dryRun } = parseRequest(ofDestination, request);
  const { leaving } = await checkRetiring(context, destination, null);
  const relays = await countRelays(context.outbox, destination);
  if (
    !leaving &&
    (relays > 0 || context.config.destinations.some(({ name }) => name === destination))
  ) {
    throw invalidRequest(
      `"${destination}" is still in ${relays > 0 ? "a running relay's" : 'the'} configuration, and the next relay to start would register it again. Take it out of the configuration, and deploy that first.`,
    );
  }
  return retire(context, destination, null, dryRun, options);
}

/** Refuses to begin while another change of the destination is unfinished. */
async function checkRetiring(
  context: Context,
  destination: string,
  to: string | null,
): Promise<Registered> {
  await checkDestination(context, destination);
  const all = await readDestinations(context.outbox);
  const found = only(all.filter(({ name }) => name === destination));
  const predecessor = all.find((one) => one.successor === destination)?.name;
  const { leaving, successor } = found;
  if (!predecessor && (!leaving || successor === to)) return found;
  const unfinished = predecessor
    ? `rename ${predecessor} ${destination}`
    : successor
      ? `rename ${destination} ${successor}`
      : `remove ${destination}`;
  throw invalidRequest(
    `An earlier rename or removal has not finished. Run "ferrybox destinations ${unfinished}" first.`,
  );
}

/** The argument of `Admin.pause()` and `Admin.resume()`. */
export interface PauseRequest {
  readonly destination: string;
  readonly dryRun?: boolean;
}

/** A paused destination is still given deliveries. Only calls that relays have read for it go on. */
export async function pauseOrResume(
  context: Context,
  paused: boolean,
  request: PauseRequest,
): Promise<PauseReport> {
  const { destination, dryRun } = parseRequest(ofDestination, request);
  await checkDestination(context, destination);
  return setPaused(context, destination, paused, dryRun);
}
