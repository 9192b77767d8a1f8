import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { codeOf, describeError } from '#core';
import { parseOptions } from '#core/config';
import type { Transaction } from '#core/writer';
import type { LinkedRecord, Owner, Side } from '#store/migrating';
import { inTransaction } from '../database.js';
import { Arrivals } from '../entity/arrivals.js';
import type { Bridge } from '../entity/bridge.js';
import type { EntityContext } from '../entity/context.js';
import { checkId, type Id } from '../ids/check-id.js';
import { callback, IMPORT_OPTIONS } from '../import/options.js';
import { FENCE_CODE, FENCE_WORDS } from '../legacy/marks.js';
import { removeFence } from '../legacy/writing.js';
import { ask, type Flag } from './flag.js';
import { Handover, headedFor } from './handover.js';
import { Shadow, type ShadowCounts, type ShadowRead } from './shadow.js';
import { type HandOverOptions, type HandOverReport, Sweep } from './sweep.js';

/** The options of `Entity.cutOver()`. */
export interface CutOverOptions {
  /** Asked before each `write`, and for each record by `handOver`. Default: nothing moves. */
  readonly flag?: Flag;
  /** Is told of each comparison that `read` makes. */
  readonly onShadowRead?: (read: ShadowRead) => unknown;
}

const cutOverOptions = z.strictObject({
  flag: callback.optional(),
  onShadowRead: callback.optional(),
});
const handOverOptions = IMPORT_OPTIONS.pick({ onProgress: true, signal: true }).extend({
  flag: callback.optional(),
});

const WRITE_TRIES = 10;

/** Sends each read and write to the side that owns its record, and hands records over. */
export class CutOver<Trx> {
  readonly #flag: Flag;
  readonly #arrivals: Arrivals;
  readonly #handover: Handover;
  readonly #shadow: Shadow;

  /** @internal */
  constructor(
    private readonly context: EntityContext,
    bridge: Bridge,
    options: CutOverOptions,
  ) {
    parseOptions(cutOverOptions, options, ['cutOver']);
    this.#flag = options.flag ?? ((): undefined => undefined);
    this.#arrivals = new Arrivals(context);
    this.#handover = new Handover(context, bridge);
    this.#shadow = new Shadow((read) => {
      void this.#orWarn(read.legacyId, 'onShadowRead failed', () => options.onShadowRead?.(read));
    });
  }

  /** Puts triggers on the legacy table that refuse the monolith's writes to records it has handed over. */
  installFence(): Promise<void> {
    return this.context.legacy.fence.install();
  }

  /**
   * Removes the fence. It is refused while any record is handed over, unless `force` says that the
   * monolith no longer writes.
   */
  removeFence({ force = false }: { force?: boolean } = {}): Promise<void> {
    return removeFence(this.context.legacy, force);
  }

  /**
   * Asks the flag who should own each record, and moves the records whose owner differs. It is safe to
   * repeat, and to run concurrently.
   */
  async handOver(options: HandOverOptions = {}): Promise<HandOverReport> {
    parseOptions(handOverOptions, options, ['handOver']);
    const flag = options.flag ?? this.#flag;
    return new Sweep(this.context, this.#handover, { ...options, flag }).run();
  }

  /**
   * Hands the record over if the flag asks for that and it is possible. Then it runs the write of the
   * side that owns the record.
   */
  async write<T>(
    id: Id,
    sides: { legacy: () => Promise<T>; new: (trx: Trx, id: string) => Promise<T> },
  ): Promise<T> {
    const { db, records } = this.context;
    const legacyId = checkId(id);
    let wanted = await this.#orWarn(legacyId, 'the flag failed', () =>
      ask(this.#flag, records.entity, legacyId),
    );
    for (let tries = 1; ; tries++) {
      const record = await this.#place(legacyId, wanted);
      try {
        if (record?.owner !== 'new') return await sides.legacy();
        return await inTransaction(db, async (trx: Transaction) => {
          await records.claim(trx, record.id);
          return sides.new(trx as Trx, record.id);
        });
      } catch (error) {
        if (tries === WRITE_TRIES || !wentToTheWrongSide(error)) throw error;
        // Somebody's flag says otherwise. Asking again could pass the record back and forth for good.
        wanted = undefined;
        await sleep(Math.random() * 10 * tries);
      }
    }
  }

  /**
   * Returns the answer of the side that owns the record. It also reads the other side and compares the
   * two, without waiting for that.
   */
  async read<T>(
    id: Id,
    sides: { legacy: () => Promise<T>; new: (id: string) => Promise<T> },
  ): Promise<T> {
    const legacyId = checkId(id);
    const record = await this.#arrivals.find(legacyId);
    if (!record?.imported) {
      this.#shadow.skip();
      return sides.legacy();
    }
    const readers = { legacy: sides.legacy, new: (): Promise<T> => sides.new(record.id) };
    const owner = record.owner === 'new' ? 'new' : 'legacy';
    const answer = await readers[owner]();
    this.#shadow.compare({ legacyId, id: record.id }, async () => {
      // A copy, as the caller is free to change its answer. Of the other too, as a copy loses its class.
      const given = structuredClone(answer);
      const other = structuredClone(await readers[owner === 'new' ? 'legacy' : 'new']());
      return owner === 'new' ? [other, given] : [given, other];
    });
    return answer;
  }

  /** Returns what this process's shadow reads have found. It waits for those that are still running. */
  shadowCounts(): Promise<ShadowCounts> {
    return this.#shadow.counts();
  }

  /** Who owns the record with this legacy id now. */
  async ownerOf(id: Id): Promise<Owner> {
    return (await this.#arrivals.find(checkId(id)))?.owner ?? 'legacy';
  }

  /** How many of the imported records each side owns, deleted ones included. */
  owners(): Promise<Record<Owner, number>> {
    return inTransaction(this.context.db, (trx) => this.context.records.count(trx));
  }

  /** A handover that fails leaves the record where it is, and the write goes there. */
  async #place(legacyId: string, wanted: Side | undefined): Promise<LinkedRecord | undefined> {
    const known = await this.#arrivals.find(legacyId);
    const to = wanted ?? (known ? headedFor(known) : 'legacy');
    if (to === (known?.owner ?? 'legacy')) return known;
    await this.#orWarn(legacyId, 'the handover failed', async () => {
      const record =
        known?.imported || known?.epoch ? known : await this.#arrivals.ensure(legacyId);
      for (const error of (await this.#handover.move(record ? [record] : [], to)).values())
        throw error;
    });
    return this.#arrivals.find(legacyId);
  }

  async #orWarn<T>(
    legacyId: string,
    message: string,
    work: () => T,
  ): Promise<Awaited<T> | undefined> {
    const { logger, records, legacy } = this.context;
    try {
      return await work();
    } catch (error) {
      logger.warn(
        { entity: records.entity, legacyId, error: describeError(error, legacy.secrets) },
        message,
      );
      return undefined;
    }
  }
}

/** Either side refused the write before it took effect, so it is safe to send again. */
function wentToTheWrongSide(error: unknown, depth = 0): boolean {
  const { message, cause } = Object(error) as { message?: unknown; cause?: unknown };
  if (['not_owner', FENCE_CODE].includes(codeOf(error)) || String(message).includes(FENCE_WORDS))
    return true;
  return cause !== undefined && depth < 5 && wentToTheWrongSide(cause, depth + 1);
}
