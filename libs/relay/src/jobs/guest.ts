import { EventEmitter } from 'node:events';
import type { WorkerEvents } from 'graphile-worker';
import type { Pool, PoolClient } from 'pg';
import { describeError } from '#core';

// graphile-worker takes the process and the database for its own. Here both are the application's.

const MIGRATED = 'worker:migrate';
const INCOMPATIBLE = 57;

/** The `events` of a runner that leaves the console and the exit code alone. */
export function runnerEvents(): EventEmitter {
  const emitter = new EventEmitter();
  const events = emitter as WorkerEvents;
  // An announcement names no schema, and a breaking one would stop the runner and set the exit code.
  // A change to our own queue makes its statements fail, and the runner is replaced for that.
  events.on('pool:listen:notification', ({ message }) => {
    if (message.channel === MIGRATED) message.payload = undefined;
  });
  // The pool prints the stack trace of a worker that rejects, as one does whose connection is closed.
  events.on('worker:create', ({ worker }) => {
    worker.promise = worker.promise.catch(() => undefined);
  });
  return emitter;
}

/** For a call that migrates: finding a newer queue, it sets the exit code as well as rejecting. */
export async function keepingExitCode<T>(migrating: () => Promise<T>): Promise<T> {
  const { exitCode } = process;
  try {
    return await migrating();
  } catch (error) {
    if (process.exitCode === INCOMPATIBLE) process.exitCode = exitCode;
    throw error;
  }
}

/** Every runner in the database stops when it hears of a breaking migration, the application's own too. */
export function announceNothing(pool: Pool): void {
  pool.on('connect', (client: PoolClient) => {
    const query = client.query.bind(client) as (...args: unknown[]) => unknown;
    Object.assign(client, {
      query: (...args: unknown[]) =>
        Array.isArray(args[1]) && args[1][0] === MIGRATED ? query('select') : query(...args),
    });
  });
}

/** By an error's code, a runner would try to connect for hours and then print it. The relay retries itself. */
export function failAtOnce(pool: Pool): void {
  const connect = pool.connect.bind(pool) as (callback?: unknown) => Promise<unknown> | undefined;
  Object.assign(pool, {
    connect: (callback?: unknown) =>
      connect(callback)?.catch((error: unknown) => {
        throw new Error(describeError(error));
      }),
  });
}
