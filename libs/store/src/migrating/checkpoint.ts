import { createHash } from 'node:crypto';
import { sql } from 'kysely';
import type { Transaction } from '#core/writer';
import { sessionIn } from '../session.js';

/** Every row up to `position` is in, and there are `rows` of them. */
export interface Place {
  readonly position: string;
  readonly rows: number;
}

/** Where an interrupted import of one source into one target can go on. */
export class Checkpoint {
  readonly #id: string;

  constructor(
    private readonly schema: string,
    target: string,
    fingerprint: string,
  ) {
    this.#id = createHash('sha256')
      .update(JSON.stringify([target, fingerprint]))
      .digest('hex');
  }

  read(trx: Transaction): Promise<Place | null> {
    return this.#call(trx, 'read_checkpoint', [this.#id]);
  }

  async save(trx: Transaction, { position, rows }: Place): Promise<void> {
    await this.#call(trx, 'save_checkpoint', [this.#id, position, rows]);
  }

  async clear(trx: Transaction): Promise<void> {
    await this.#call(trx, 'clear_checkpoint', [this.#id]);
  }

  /** The JSON comes as text, which no driver rewrites. */
  async #call<T>(trx: Transaction, name: string, values: unknown[]): Promise<T> {
    const [result] = await sessionIn(trx, this.schema).column<string | null>(
      sql`select @schema@.${sql.id(name)}(${sql.join(values)})::text`,
    );
    return JSON.parse(result || 'null') as T;
  }
}
