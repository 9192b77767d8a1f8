import { randomUUID } from 'node:crypto';
import type { OutboxStore } from '#store';
import { type CaptureChunk, takeChunk } from '#store/migrating';
import { Throttle } from '../import/throttle.js';
import { isBusy } from '../locks.js';

// A write to one of a chunk's rows waits for the chunk, and a chunk that meets a write gives way.
const CHUNK_MS = 100;
const GIVE_WAY_MS = 50;
const FIRST_SIZE = 20;
const MAX_SIZE = 2000;
const TIMEOUT_MS = 60_000;

interface ChunkOptions {
  readonly rowsPerSecond?: number;
  /** Leaves the work to a command or a relay that is at it already. */
  readonly yields?: boolean;
}

/** Works through the passes that one capture has queued. */
export class Chunks {
  readonly #id = randomUUID();
  readonly #throttle: Throttle;
  readonly #yields: boolean;
  #size: number;

  constructor(
    private readonly outbox: OutboxStore,
    private readonly oid: string,
    { rowsPerSecond, yields = false }: ChunkOptions,
  ) {
    this.#throttle = new Throttle(rowsPerSecond);
    this.#yields = yields;
    this.#size = Math.min(FIRST_SIZE, this.#throttle.burst);
  }

  /** Takes the next one when the throttle allows. It throws if even one row is locked for long. */
  async next(signal: AbortSignal): Promise<CaptureChunk> {
    await this.#throttle.admit(this.#size, signal);
    for (;;) {
      signal.throwIfAborted();
      try {
        return await this.#take();
      } catch (error) {
        if (!isBusy(error) || this.#size === 1) throw error;
        this.#size = Math.ceil(this.#size / 2);
      }
    }
  }

  async #take(): Promise<CaptureChunk> {
    const [size, startedAt] = [this.#size, performance.now()];
    const chunk = await this.outbox.briefly(
      GIVE_WAY_MS,
      (trx) => takeChunk(trx, this.oid, size, this.#id, this.#yields),
      { timeoutMs: TIMEOUT_MS },
    );
    const inTime = Math.ceil((size * CHUNK_MS) / (performance.now() - startedAt));
    this.#size = Math.min(inTime, size * 2, MAX_SIZE, this.#throttle.burst);
    return chunk;
  }
}
