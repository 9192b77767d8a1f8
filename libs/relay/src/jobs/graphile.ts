// All that Ferrybox knows of graphile-worker, which takes the process and the database for its own.
// Here both are the application's.
import { EventEmitter, once } from 'node:events';
import * as graphile from 'graphile-worker';
import { migrations } from 'graphile-worker/dist/generated/sql.js';
import type { Pool } from 'pg';
import type { OwnedPool } from '#clients/postgres';
import { codeOf, describeError, jobSchema, untilAborted, within } from '#core';
import type { Source } from '../source.js';
import { queuePoolOf } from './pool.js';

export type Tasks = Record<string, (payload: unknown) => Promise<void>>;
export type Schedule = graphile.ParsedCronItem;
/** Must return at once: a job that is under way when its relay is killed stays locked for hours. */
export type OnTick = (schedule: string, tick: string) => void;

const SHUTDOWN_MS = 1000;
const CRON_SHUTDOWN_MS = 500;
// A tick waits for this only if its NOTIFY is missed, as it is behind a transaction pooler.
const CRON_POLL_MS = 5000;
/** After these a worker tries to connect for hours and then prints the error, unless its pool is closed. */
const RETRIED = ['57P03', 'EHOSTUNREACH', 'ETIMEDOUT'];

/**
 * Takes the place of its migration step, which tells every runner in the database to stop, the
 * application's own too, and sets the exit code if the queue is newer than the code.
 */
async function applyMigrations({ client, ctx }: GraphileWorker.MigrateEvent): Promise<void> {
  const schema = ctx.escapedWorkerSchema;
  const applied = `${schema}.migrations`;
  const known = new Map(Object.entries(migrations).map(([file, sql]) => [parseInt(file), sql]));
  const { rows } = await client.query<{ id: number; breaking: boolean }>(`table ${applied}`);
  for (const { id, breaking } of rows) {
    if (known.delete(id) || !breaking) continue;
    throw new Error(
      `The job queue in ${schema} has the breaking migration ${id} of a newer graphile-worker. Upgrade Ferrybox here too.`,
    );
  }
  const steps = [...known].map(
    ([id, sql]) =>
      `insert into ${applied} (id, breaking) values (${id}, ${String(sql.startsWith('--! breaking'))});
       ${sql.replaceAll(':GRAPHILE_WORKER_SCHEMA', schema)}`,
  );
  // As one transaction. A second process fails at its first insert, once this one has committed.
  if (steps.length > 0) await client.query(steps.join('\n;'));
}

/**
 * graphile-worker keeps the options of every runner for good, and so all that their functions can reach,
 * such as an outbox that was removed. It is therefore given stand-ins, which can be cut off from those.
 */
class Leash {
  readonly #held = new Map<object, unknown>();

  /** Once it is cut, the stand-in gives `afterwards`. */
  hold<Given extends unknown[], Result>(
    work: (...given: Given) => Result,
    afterwards: Result,
  ): (...given: Given) => Result {
    const standIn = (...given: Given): Result => {
      const held = this.#held.get(standIn) as typeof work | undefined;
      return held ? held(...given) : afterwards;
    };
    this.#held.set(standIn, work);
    return standIn;
  }

  cut(): void {
    this.#held.clear();
  }
}

/** For living in someone else's process and behind a pooler. Its log lines go to `log`. */
function optionsFor(
  schema: string,
  log: (level: string, message: string) => void,
): graphile.RunnerOptions & { events: graphile.WorkerEvents } {
  const events = new EventEmitter() as graphile.WorkerEvents;
  // An announcement names no schema, and a breaking one would stop the runner and set the exit code.
  // A change to our own queue makes its statements fail, and the runner is replaced for that.
  events.on('pool:listen:notification', ({ message }) => {
    if (message.channel === 'worker:migrate') message.payload = undefined;
  });
  // The pool prints the stack trace of a worker that rejects, as one does whose connection is closed.
  events.on('worker:create', ({ worker }) => {
    worker.promise = worker.promise.catch(() => undefined);
  });
  const middleware = {
    migrate: (_: unknown, event: GraphileWorker.MigrateEvent) => applyMigrations(event),
  };
  return {
    schema: jobSchema(schema),
    events,
    logger: new graphile.Logger(() => log),
    noHandleSignals: true,
    noPreparedStatements: true,
    preset: {
      plugins: [{ name: 'ferrybox', worker: { middleware } }],
      // Unbatched, a connection error while a job is being finished is an unhandled rejection.
      worker: { completeJobBatchDelay: 0, failJobBatchDelay: 0 },
    },
  };
}

export function migrateQueue(pgPool: Pool, schema: string): Promise<void> {
  return graphile.runMigrations({ ...optionsFor(schema, () => undefined), pgPool });
}

/** One life of a pool of workers. After a connection error it may never fetch again. */
export class Runner {
  readonly #connections: OwnedPool;
  readonly #workers: graphile.WorkerPool;
  readonly #leash = new Leash();
  #ended = false;

  /** It leaves the jobs that have one of the `forbiddenFlags` to other processes. */
  constructor(
    { config, logger }: Pick<Source, 'config' | 'logger'>,
    tasks: Tasks,
    limits: { concurrency: number; forbiddenFlags: () => string[] },
  ) {
    // The relay reports what matters itself, so these lines are for debugging.
    const log = (_: string, message: string): void =>
      logger.debug({ detail: describeError(message) }, 'job queue');
    const onEnd = (): void => void (this.#ended = true);
    const onListenError = ({ error }: { error: unknown }): void => {
      // Not at once, as the timer for its next attempt is set after this event.
      if (RETRIED.includes(codeOf(error))) queueMicrotask(() => void this.retire());
    };
    const options = optionsFor(config.schema, this.#leash.hold(log, undefined));
    options.events.on('pool:gracefulShutdown', this.#leash.hold(onEnd, undefined));
    options.events.on('pool:listen:error', this.#leash.hold(onListenError, undefined));
    const forbiddenFlags = this.#leash.hold(limits.forbiddenFlags, Object.keys(tasks));

    // One connection listens, and one fetches and finishes jobs, which it does on a nudge.
    this.#connections = queuePoolOf(config, 2);
    this.#workers = graphile.runTaskList(
      { ...options, concurrency: limits.concurrency, forbiddenFlags, pollInterval: 600_000 },
      tasks,
      this.#connections.pool,
    );
    this.#workers.promise.then(onEnd, onEnd);
  }

  get ended(): boolean {
    return this.#ended;
  }

  get awaitsCredentials(): boolean {
    return this.#connections.isAsking?.() ?? false;
  }

  nudge(): void {
    try {
      this.#workers.nudge(1);
    } catch {
      // It throws if one of its workers has ended.
      this.#ended = true;
    }
  }

  /** Takes no more jobs. Those that are running go on, and their rows expire in the queue. */
  async retire(): Promise<void> {
    await within(SHUTDOWN_MS, Promise.resolve(this.#workers.gracefulShutdown())).catch(
      () => undefined,
    );
    await this.#connections.close();
    this.#leash.cut();
  }
}

/** A tick that came while no relay ran is made up for within `makeUpMs`. An error names `source`. */
export function parseSchedule(
  task: string,
  match: string,
  makeUpMs: number,
  source: string,
): Schedule {
  // With a key, ticks that no relay has fetched yet are one job.
  const options = { backfillPeriod: makeUpMs, jobKey: task, maxAttempts: 1 };
  return graphile.parseCronItem({ task, match, options }, source);
}

/** Gives each tick to one relay. It returns the first error, after which it might never fetch again. */
export async function tickUntilError(
  { config, stopping }: Source,
  crontab: Schedule[],
  onTick: OnTick,
): Promise<unknown> {
  const errors = new EventEmitter();
  const failed = once(errors, 'failed').then(([error]: unknown[]) => error);
  // The cron tells of its errors in no other way.
  const log = (level: string, message: string): void => {
    if (level === 'error') errors.emit('failed', message);
  };
  const onError = ({ error }: { error: unknown }): void => void errors.emit('failed', error);
  const leash = new Leash();
  const options = optionsFor(config.schema, leash.hold(log, undefined));
  options.events.on('worker:getJob:error', leash.hold(onError, undefined));
  const task: graphile.Task = (payload, { job }) =>
    onTick(job.task_identifier, (payload as { _cron: { ts: string } })._cron.ts);

  // One connection listens, and one does the rest.
  const connections = queuePoolOf(config, 2);
  const starting = graphile.run({
    ...options,
    pgPool: connections.pool,
    parsedCronItems: crontab,
    taskList: Object.fromEntries(crontab.map((item) => [item.task, leash.hold(task, undefined)])),
    concurrency: 1,
    pollInterval: CRON_POLL_MS,
    // A tick is made by this clock. It must not wait for the database's, which may be behind.
    useNodeTime: true,
  });
  try {
    const ended = starting.then(({ promise }) => promise).then(() => 'The job runner ended');
    return await untilAborted(stopping, Promise.race([failed, ended]));
  } finally {
    const stopped = starting.then((runner) => runner.stop());
    await within(CRON_SHUTDOWN_MS, stopped).catch(() => undefined);
    await connections.close();
    leash.cut();
  }
}
