import { randomUUID } from 'node:crypto';
import { type Database, only } from '#core/database/database.js';
import { Throttle } from '../import/throttle.js';
import { isBusy } from '../locks.js';
import type { SnapshotCounts } from './options.js';

// A write to one of a chunk's rows waits for the chunk, and a chunk that meets a write gives way.
const CHUNK_MS = 100;
const GIVE_WAY = "set local lock_timeout = '50ms'";
const FIRST_SIZE = 20;
const MAX_SIZE = 2000;
const TIMEOUT_MS = 60_000;

export type Chunk = SnapshotCounts & { readonly done: boolean };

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
    private readonly db: Database,
    private readonly schema: string,
    private readonly oid: string,
    { rowsPerSecond, yields = false }: ChunkOptions,
  ) {
    this.#throttle = new Throttle(rowsPerSecond);
    this.#yields = yields;
    this.#size = Math.min(FIRST_SIZE, this.#throttle.burst);
  }

  /** Takes the next one when the throttle allows. It throws if even one row is locked for long. */
  async next(signal: AbortSignal): Promise<Chunk> {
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

  async #take(): Promise<Chunk> {
    const [size, startedAt] = [this.#size, performance.now()];
    const rows = await this.db.transaction(
      async (query) => {
        await query(GIVE_WAY);
        const sql = `select * from "${this.schema}".snapshot_capture($1, $2, $3, $4)`;
        return query<Chunk>(sql, [this.oid, size, this.#id, this.#yields]);
      },
      { timeoutMs: TIMEOUT_MS },
    );
    const inTime = Math.ceil((size * CHUNK_MS) / (performance.now() - startedAt));
    this.#size = Math.min(inTime, size * 2, MAX_SIZE, this.#throttle.burst);
    return only(rows);
  }
}
