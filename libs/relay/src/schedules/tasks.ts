import { Admin, type VerifyRequest } from '#admin';
import type { Config } from '#core/config';
import type { Source } from '../source.js';
import { RETENTION, verifyScheduleOf } from './crontab.js';

export type Task = (signal: AbortSignal) => Promise<void>;

/** What each schedule does, by its name. */
export function tasksOf(source: Source): Map<string, Task> {
  const { admin } = source;
  const { retention, destinations } = source.config;
  const tasks = new Map<string, Task>();
  if (retention)
    tasks.set(RETENTION, retaining(source, new Admin(admin, { actor: 'retention' }), retention));
  for (const { name, verify } of destinations) {
    if (!verify) continue;
    const request = { destination: name, repair: verify.repair };
    tasks.set(
      verifyScheduleOf(name),
      verifying(source, new Admin(admin, { actor: 'verify' }), request),
    );
  }
  return tasks;
}

function retaining(
  { logger, telemetry }: Source,
  admin: Admin,
  { pruneAfter, compactAfter }: NonNullable<Config['retention']>,
): Task {
  return async (signal) => {
    const remove = async (olderThan: string | undefined, compact: boolean): Promise<number> =>
      olderThan ? (await admin.prune({ olderThan, compact }, { signal })).pruned : 0;
    const counts = {
      pruned: await remove(pruneAfter, false),
      compacted: await remove(compactAfter, true),
    };
    if (counts.pruned + counts.compacted === 0) return;
    logger.info(counts, 'old events removed');
    void telemetry.tell({ type: 'retention.pruned', ...counts });
  };
}

function verifying({ logger, telemetry }: Source, admin: Admin, request: VerifyRequest): Task {
  return async (signal) => {
    // A repair removes what the source has lost, which nobody may have looked at yet.
    const diverged =
      request.repair &&
      (await admin.status()).some(
        (one) => one.destination === request.destination && one.divergence,
      );
    // Only the counts: the findings name keys.
    const { destination, matches, missing, altered, unexpected, redriven } = await admin.verify(
      { ...request, repair: request.repair && !diverged },
      { signal },
    );
    if (matches) return;
    const found = { destination, missing, altered, unexpected, redriven };
    logger.warn(found, 'store differs from the outbox');
    void telemetry.tell({ type: 'verification.differed', ...found });
  };
}
