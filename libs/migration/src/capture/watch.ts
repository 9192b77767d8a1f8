import { Unreachable } from '#clients/postgres';
import { describeError, type Logger, pause, Trouble } from '#core';
import type { OutboxStore } from '#store';
import { lookAtCaptures, notePassError, tendCapture, type Tended } from '#store/migrating';
import { isBusy } from '../locks.js';
import { Chunks } from './chunks.js';

// Up to 25 seconds by default, and never more.
const POLLS_BETWEEN_LOOKS = 200;
const MAX_PAUSE_MS = 25_000;

interface CatchUp {
  readonly table: string;
  readonly chunks: Chunks;
  appended: number;
}

/** Notices what has happened to captured tables without their triggers firing, and catches up. */
export class CaptureWatch {
  readonly #trouble: Trouble;
  /** By the table's oid. */
  #catchUps = new Map<string, CatchUp>();
  #problems = new Set<string>();

  constructor(
    private readonly outbox: OutboxStore,
    private readonly logger: Logger,
  ) {
    this.#trouble = new Trouble(logger, 'warn', 'cannot look after the captured tables');
  }

  /** Never rejects. It leaves alone a copy of the source, which may be in the middle of its restore. */
  async run(pollMs: number, isCopy: () => boolean, stopping: AbortSignal): Promise<void> {
    const pauseMs = Math.min(pollMs * POLLS_BETWEEN_LOOKS, MAX_PAUSE_MS);
    while (!stopping.aborted) {
      if (!isCopy()) await this.look().catch((error: unknown) => this.#report(error, stopping));
      // At uneven times, so that many outboxes do not all look at once.
      const dueAt = performance.now() + pauseMs * (1 - Math.random() / 4);
      await this.catchUp(dueAt, stopping);
      await pause(dueAt - performance.now(), stopping);
    }
  }

  /** One statement, unless a capture needs something. */
  async look(): Promise<void> {
    const { outbox, logger } = this;
    const tended: Tended[] = [];
    for (const oid of await lookAtCaptures(outbox)) {
      const rows = await tendCapture(outbox, oid).catch((error: unknown) => {
        // Another relay has it, or a command.
        if (isBusy(error)) return [];
        throw error;
      });
      tended.push(...rows);
    }

    for (const { table, causes, problem } of tended) {
      if (causes.length > 0) logger.info({ table, causes }, 'captured table has changed');
      if (problem !== null && !this.#problems.has(problem))
        logger.error({ table, problem }, 'capture is stuck');
    }
    this.#problems = new Set(tended.flatMap(({ problem }) => problem ?? []));
    this.#catchUps = new Map(
      tended
        .filter(({ behind }) => behind)
        .map((one) => [one.oid, this.#catchUps.get(one.oid) ?? this.#begin(one)]),
    );
  }

  /** The tables take turns, and it rests for as long as it works. Never rejects. */
  async catchUp(until: number, stopping: AbortSignal): Promise<void> {
    while (this.#catchUps.size > 0 && performance.now() < until && !stopping.aborted) {
      for (const [oid, catchUp] of this.#catchUps) {
        const startedAt = performance.now();
        if (await this.#step(oid, catchUp, stopping)) this.#catchUps.delete(oid);
        else await pause(Math.min(performance.now() - startedAt, 100), stopping);
      }
    }
  }

  #begin({ oid, table, rowsPerSecond }: Tended): CatchUp {
    const options = { rowsPerSecond: rowsPerSecond ?? undefined, yields: true };
    return { table, chunks: new Chunks(this.outbox, oid, options), appended: 0 };
  }

  /** Returns whether there is no more to do before the next look. */
  async #step(oid: string, catchUp: CatchUp, stopping: AbortSignal): Promise<boolean> {
    const { table, chunks } = catchUp;
    try {
      const { appended, done } = await chunks.next(stopping);
      catchUp.appended += appended;
      if (done && catchUp.appended > 0)
        this.logger.info({ table, appended: catchUp.appended }, 'capture has caught up');
      return done;
    } catch (error) {
      if (isBusy(error)) return false;
      this.#report(error, stopping);
      if (!stopping.aborted && !(error instanceof Unreachable))
        await notePassError(this.outbox, oid, describeError(error)).catch(() => undefined);
      return true;
    }
  }

  #report(error: unknown, stopping: AbortSignal): void {
    if (!stopping.aborted) this.#trouble.report({ error: describeError(error) });
  }
}
