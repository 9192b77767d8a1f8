import { FerryboxError, invalidRequest, quote } from '#core';
import { type Transaction, executeScript } from '#core/writer';
import { KeyHistory, type LinkedRecord, type MappedRecord, type Side } from '#store/migrating';
import { inTransaction } from '../database.js';
import { Arrivals } from '../entity/arrivals.js';
import type { Bridge } from '../entity/bridge.js';
import { type EntityContext, keysOf } from '../entity/context.js';
import { isOutage } from '../entity/destinations.js';
import { marksById, moveFence } from '../legacy/writing.js';
import { LOCK_TIMEOUT_MS, UNLESS_FROZEN } from '../locks.js';

const UNFENCED =
  "the fence does not know that, so the monolith can still write it. Was the monolith's database restored? Set settled = false on its row of id_map and hand it over again, which takes its state from the legacy row.";
const REMOVED =
  'its legacy row was removed in spite of the fence, for example by a TRUNCATE or with a partition. Restore the row, or save the record again so that the bridge writes it.';

class Breach extends FerryboxError {}

/** The side that has the record, or that it is on its way to. */
export const headedFor = ({ epoch }: MappedRecord): Side => (epoch % 2 === 1 ? 'new' : 'legacy');

const isOwned = ({ owner }: MappedRecord): boolean => owner === 'new';

/**
 * Moves records between the sides in two transactions. The first closes the new service's side, with
 * the legacy row complete. The second moves the monolith's fence, and only then opens the other side.
 * So a crash anywhere leaves at most one side open, and anybody can take the second step again.
 */
export class Handover {
  constructor(
    private readonly context: EntityContext,
    readonly bridge: Bridge,
  ) {}

  /** Moves all that it can, and returns why it could not move the others. It throws in an outage. */
  async move(records: readonly LinkedRecord[], to: Side): Promise<Map<LinkedRecord, unknown>> {
    const failures = new Map<LinkedRecord, unknown>();
    const attempt = async (some: readonly LinkedRecord[]): Promise<void> => {
      try {
        await this.#step(some, to);
      } catch (error) {
        if (isOutage(error)) throw error;
        if (some.length === 1) {
          failures.set(some[0] as LinkedRecord, error);
          if (to === 'new') await this.#giveUp(some);
          return;
        }
        await attempt(some.slice(0, some.length >> 1));
        await attempt(some.slice(some.length >> 1));
      }
    };
    try {
      if (records.length > 0) await attempt(records);
    } catch (error) {
      if (to === 'new') await this.#giveUp(records);
      throw error;
    }
    return failures;
  }

  /** Throws if something has happened behind the fence to one of these records. */
  async inspect(records: readonly LinkedRecord[]): Promise<void> {
    const owned = records.filter(isOwned);
    const suspects = await inTransaction(this.context.db, (trx) => this.#findBreaches(trx, owned));
    // It may be only that the bridge is behind, or that the record has just moved.
    for (const suspect of suspects.keys()) {
      await this.#locked([suspect], (trx, locked) =>
        this.#complete(trx, locked.filter(isOwned)),
      ).catch((error: unknown) => {
        // A record that is busy, or whose snapshot is refused, need not stop the others.
        if (error instanceof Breach || isOutage(error)) throw error;
      });
    }
  }

  /** Brings up to date the legacy rows of the new service's records, which are locked. */
  async #complete(trx: Transaction, owned: readonly LinkedRecord[]): Promise<void> {
    await this.bridge.flush(trx, owned);
    const [breach] = (await this.#findBreaches(trx, owned)).values();
    if (breach) throw breach;
  }

  /**
   * What is wrong with the legacy side of these records, which are the new service's. No trigger sees a
   * partition being dropped, or a table or its marks being restored, but what that leaves behind can be seen.
   * The answer is sure only while they are locked and their newest events have been bridged.
   */
  async #findBreaches(
    trx: Transaction,
    owned: readonly LinkedRecord[],
  ): Promise<Map<LinkedRecord, Breach>> {
    const { legacy, records, schema } = this.context;
    const breaches = new Map<LinkedRecord, Breach>();
    if (owned.length === 0) return breaches;
    const legacyIds = owned.map(({ legacyId }) => legacyId);
    const keys = keysOf(this.context, owned);
    const live = await new KeyHistory(trx, schema).areLive(keys, this.bridge.types);
    const [marks, rows] = await Promise.all([marksById(legacy, legacyIds), legacy.read(legacyIds)]);

    for (const [at, record] of owned.entries()) {
      const { legacyId, epoch, born } = record;
      const fenced = marks.get(legacyId)?.epoch ?? 0;
      // The fence learns of a record that was created here with its first row.
      const isUnfenced = fenced < epoch && (live[at] === true || !born || epoch > 1);
      const isRemoved = fenced === epoch && live[at] === true && !rows.has(legacyId);
      if (!isUnfenced && !isRemoved) continue;
      const message = `The new service owns the ${records.entity} ${quote(legacyId)}, but ${isUnfenced ? UNFENCED : REMOVED}`;
      breaches.set(record, new Breach('invalid_request', message));
    }
    return breaches;
  }

  /** Throws if one of these records has changed since its legacy row, by an event that is gone. */
  async #refusePruned(trx: Transaction, owned: readonly LinkedRecord[]): Promise<void> {
    if (owned.length === 0) return;
    const { legacy, records, schema, keyPrefix } = this.context;
    const keys = keysOf(this.context, owned);
    const pruned = await new KeyHistory(trx, schema).prunedUnbridged(keys, this.bridge.types);
    if (pruned.size === 0) return;
    const versions = await new KeyHistory(trx, schema).versionsOf(keys);
    const marks = await marksById(
      legacy,
      owned.map(({ legacyId }) => legacyId),
    );
    const stale = owned.find(({ id, legacyId }, at) => {
      const { version = 0n, floor = 0n } = marks.get(legacyId) ?? {};
      const newest = BigInt(versions[at] ?? 0);
      return pruned.has(keyPrefix + id) && newest > version && newest > floor;
    });
    if (!stale) return;
    throw invalidRequest(
      `The newest event of the ${records.entity} ${quote(stale.legacyId)} was pruned before a bridge took it, so its legacy row may be out of date. Save the record again, and then hand it back.`,
    );
  }

  async #step(records: readonly LinkedRecord[], to: Side): Promise<void> {
    await this.#locked(records, async (trx, locked) => {
      const turning = locked.filter((record) => headedFor(record) !== to);
      const leaving = turning.filter(isOwned);
      await this.#complete(trx, leaving);
      await this.#refusePruned(trx, leaving);
      await this.context.records.update(trx, turning, 'begin to move');
    });
    if (!(await this.#settle(records))) await this.#step(records, to);
  }

  /** Leaves with the monolith those that have not arrived. What it cannot do, the next handover does. */
  async #giveUp(records: readonly LinkedRecord[]): Promise<void> {
    await this.#locked(records, (trx, locked) => {
      const coming = locked.filter((one) => one.owner === 'moving' && headedFor(one) === 'new');
      return this.context.records.update(trx, coming, 'begin to move');
    })
      .then(() => this.#settle(records))
      .catch(() => undefined);
  }

  /** False if a fence was ahead, as after a restore of this database. Its record then has its epoch. */
  #settle(records: readonly LinkedRecord[]): Promise<boolean> {
    const { legacy, schema } = this.context;
    return this.#locked(records, async (trx, locked) => {
      const moving = locked.filter(({ owner }) => owner === 'moving');
      if (moving.length === 0) return true;
      const floors = await new KeyHistory(trx, schema).versionsOf(keysOf(this.context, moving));
      const epochs = await moveFence(
        legacy,
        moving.map(({ legacyId, epoch }, index) => ({
          legacyId,
          epoch,
          floor: floors[index] as string,
        })),
      );
      if (moving.some(({ epoch }, index) => epoch !== epochs[index])) {
        await this.context.records.setEpochs(trx, moving, epochs);
        return false;
      }
      const coming = moving.filter((record) => headedFor(record) === 'new');
      await new Arrivals(this.context).refresh(trx, coming);
      await this.context.records.update(trx, moving, 'settle');
      return true;
    });
  }

  #locked<T>(
    records: readonly LinkedRecord[],
    work: (trx: Transaction, locked: LinkedRecord[]) => Promise<T>,
  ): Promise<T> {
    return inTransaction(this.context.db, async (trx) => {
      await executeScript(trx, `set local lock_timeout = ${LOCK_TIMEOUT_MS}; ${UNLESS_FROZEN}`);
      return work(trx, await this.context.records.relock(trx, records));
    });
  }
}
