import { z } from 'zod';
import { setPaused } from '#store/operating';
import type { PauseReport } from '#store/reports';
import type { Context } from './context.js';
import { checkDestination, parseRequest } from './request.js';

export interface PauseRequest {
  readonly destination: string;
  readonly dryRun?: boolean;
}

const schema = z.strictObject({ destination: z.string(), dryRun: z.boolean().default(false) });

/** A paused destination is still given deliveries. Only calls that relays have read for it go on. */
export async function pauseOrResume(
  context: Context,
  paused: boolean,
  request: PauseRequest,
): Promise<PauseReport> {
  const { destination, dryRun } = parseRequest(schema, request);
  await checkDestination(context, destination);
  return setPaused(context, destination, paused, dryRun);
}
