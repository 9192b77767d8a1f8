import { type DriverTransaction, execute } from '#core/writer';
import { KeyHistory, type LinkedRecord, type MappedRecord, type Side } from '#store/migrating';
import { inTransaction } from '../database.js';
import type { Bridge } from '../entity/bridge.js';
import { type EntityContext, keysOf } from '../entity/context.js';
import { isOutage } from '../entity/destinations.js';
import { refresh } from '../entity/refresh.js';
import { LOCK_TIMEOUT_MS, UNLESS_FROZEN } from '../locks.js';
import { Breach, findBreaches, refusePruned } from './breach.js';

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
    private readonly bridge: Bridge,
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
    const suspects = await inTransaction(this.context.db, (trx) =>
      findBreaches(trx, this.context, owned, this.bridge.types),
    );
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
  async #complete(trx: DriverTransaction, owned: readonly LinkedRecord[]): Promise<void> {
    await this.bridge.flush(trx, owned);
    const [breach] = (await findBreaches(trx, this.context, owned, this.bridge.types)).values();
    if (breach) throw breach;
  }

  async #step(records: readonly LinkedRecord[], to: Side): Promise<void> {
    await this.#locked(records, async (trx, locked) => {
      const turning = locked.filter((record) => headedFor(record) !== to);
      const leaving = turning.filter(isOwned);
      await this.#complete(trx, leaving);
      await refusePruned(trx, this.context, leaving, this.bridge.types);
      await this.#turn(trx, turning);
    });
    if (!(await this.#settle(records))) await this.#step(records, to);
  }

  /** Leaves with the monolith those that have not arrived. What it cannot do, the next handover does. */
  async #giveUp(records: readonly LinkedRecord[]): Promise<void> {
    await this.#locked(records, (trx, locked) =>
      this.#turn(
        trx,
        locked.filter((record) => record.owner === 'moving' && headedFor(record) === 'new'),
      ),
    )
      .then(() => this.#settle(records))
      .catch(() => undefined);
  }

  async #turn(trx: DriverTransaction, records: readonly LinkedRecord[]): Promise<void> {
    await this.context.records.update(trx, records, 'begin to move');
  }

  /** False if a fence was ahead, as after a restore of this database. Its record then has its epoch. */
  #settle(records: readonly LinkedRecord[]): Promise<boolean> {
    const { legacy, schema } = this.context;
    return this.#locked(records, async (trx, locked) => {
      const moving = locked.filter(({ owner }) => owner === 'moving');
      if (moving.length === 0) return true;
      const floors = await new KeyHistory(trx, schema).versionsOf(keysOf(this.context, moving));
      const epochs = await legacy.moveFence(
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
      await refresh(
        trx,
        this.context,
        moving.filter((record) => headedFor(record) === 'new'),
      );
      await this.context.records.update(trx, moving, 'settle');
      return true;
    });
  }

  #locked<T>(
    records: readonly LinkedRecord[],
    work: (trx: DriverTransaction, locked: LinkedRecord[]) => Promise<T>,
  ): Promise<T> {
    return inTransaction(this.context.db, async (trx) => {
      await execute(trx, `set local lock_timeout = ${LOCK_TIMEOUT_MS}; ${UNLESS_FROZEN}`);
      return work(trx, await this.context.records.relock(trx, records));
    });
  }
}
