import { setTimeout as sleep } from 'node:timers/promises';
import { type ClientSession, type Document, MongoError, MongoServerError } from 'mongodb';
import { LOCK_TIMEOUT_MS } from '../../locks.js';
import { LegacyBusy } from '../table.js';
import { APP_NAME, DURABLY, type Place } from './server.js';

const LEAST_TRIES = 4;
const PAUSE_MS = 20;
const QUIET_MS = 200;
const ABANDONED_MS = 3000;
const WRITE_CONFLICT = 112;

/** It reads one snapshot, and starts again if anybody has since changed what it writes. */
export async function transact(
  place: Place,
  work: (session: ClientSession) => Promise<void>,
  signal?: AbortSignal,
): Promise<void> {
  const session = place.client.startSession();
  try {
    for (let [tries, startedAt] = [1, performance.now()]; ; tries++) {
      signal?.throwIfAborted();
      session.startTransaction({ readConcern: { level: 'snapshot' }, writeConcern: DURABLY });
      try {
        await work(session);
        await session.commitTransaction();
        return;
      } catch (error) {
        if (session.inTransaction()) await session.abortTransaction();
        if (!(error instanceof MongoError) || !error.hasErrorLabel('TransientTransactionError'))
          throw error;
        const waitedMs = performance.now() - startedAt;
        if (tries >= LEAST_TRIES && waitedMs > LOCK_TIMEOUT_MS) {
          const mayBeOurs =
            error.code === WRITE_CONFLICT &&
            waitedMs < 2 * ABANDONED_MS &&
            (await endAbandoned(place));
          if (!mayBeOurs) throw error.code === WRITE_CONFLICT ? new LegacyBusy(error) : error;
        }
      }
      await sleep(PAUSE_MS * (1 + Math.random()));
    }
  } finally {
    await session.endSession();
  }
}

/**
 * MongoDB keeps the transaction of a process that was killed for a minute, and the monolith's writes to its documents wait.
 * This ends such transactions of ours, which is always safe: one that was only slow starts again. Returns whether any was quiet.
 */
export async function endAbandoned({ client }: Place): Promise<boolean> {
  const admin = client.db('admin');
  try {
    const quiet = await admin
      .aggregate<{ id: unknown; micros: number }>([
        { $currentOp: { idleSessions: true } },
        {
          $match: {
            type: 'idleSession',
            appName: APP_NAME,
            'transaction.timeInactiveMicros': { $gt: QUIET_MS * 1000 },
          },
        },
        { $project: { id: '$lsid.id', micros: '$transaction.timeInactiveMicros' } },
      ])
      .toArray();
    const abandoned = quiet
      .filter(({ micros }) => micros > ABANDONED_MS * 1000)
      .map(({ id }): Document => ({ id }));
    // An empty list would end all of the user's sessions.
    if (abandoned.length > 0) await admin.command({ killSessions: abandoned });
    return quiet.length > 0;
  } catch (error) {
    // Where a user may not list its own sessions, the server's limit ends them.
    if (error instanceof MongoServerError) return false;
    throw error;
  }
}
