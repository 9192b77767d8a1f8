import { setTimeout as sleep } from 'node:timers/promises';
import { type ErrorCode, FerryboxError } from '#core';
import type { RunOptions } from '#store/operating';
import type { Operation } from '#store/reports';
import type { Admin } from '../admin.js';
import { Problem } from './answer.js';

const FIRST_PAUSE_MS = 20;
const MAX_PAUSE_MS = 200;

/** Starts an operation, and waits for its result unless the body says `background`. It goes on if the client goes. */
export async function durably(
  admin: Admin,
  kind: Operation['kind'],
  body: { background?: unknown; dryRun?: unknown },
  { signal, onProgress }: RunOptions,
): Promise<unknown> {
  if (kind !== 'verify' && body.dryRun) return admin[kind](body as object, { signal, onProgress });
  const { background = false, ...request } = body;
  if (typeof background !== 'boolean')
    throw new Problem(400, 'Invalid request: background: must be true or false.');

  const id = await admin.start(kind, request);
  for (let pauseMs = FIRST_PAUSE_MS; ; pauseMs = Math.min(2 * pauseMs, MAX_PAUSE_MS)) {
    const operation = await admin.operation({ id }).catch((error: unknown) => {
      if (error instanceof FerryboxError) throw error;
      // To ask again would repeat it.
      throw new Problem(
        503,
        `The operation ${id} is still running, but its progress cannot be read: ${admin.describe(error)}`,
      );
    });
    const { state, progress, result, error } = operation;
    if (background) return operation;
    if (error?.code) throw new FerryboxError(error.code as ErrorCode, error.detail);
    if (error) throw new Problem(state === 'cancelled' ? 409 : 503, error.detail);
    if (result) return result;
    // Not before its first step, as a refusal can have its status only until then.
    if (progress.fraction !== null) onProgress?.(progress);
    await sleep(pauseMs, undefined, { signal });
  }
}
