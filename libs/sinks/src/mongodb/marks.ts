import { randomUUID } from 'node:crypto';
import { type Collection, MongoServerError } from 'mongodb';
import { quote } from '#core';
import {
  type MarkClaim,
  type Keeps,
  type StoreMark,
  type MarkStamp,
  StoreChanged,
  Unmarkable,
  type WriteContext,
} from '#core/sink';
import { mayClaim } from '../marks.js';
import { versionsOf } from './mirror.js';
import { infoOf, type Target } from './write.js';

const UNAUTHORIZED = 13;
const DUPLICATE = 11000;
// Calls that fail leave their entries behind.
const OPEN_CALLS = 100;

/** The UUIDs of the data's collection and of the marks' own. A collection that is made anew gets another. */
interface Uuids {
  readonly data: string | null;
  readonly marks: string | null;
}

interface MarkDocument extends Omit<StoreMark, 'damaged'> {
  readonly _id: string;
  /** Null unless the data had documents after the last batch. */
  readonly filled: Uuids | null;
  /** The batches that have been let in, and not yet counted. */
  readonly calls: string[];
}

/**
 * One destination's mark, in a collection beside its log or mirror. Without a transaction, a batch signs
 * the mark before it writes, and is counted only by a mark that still has its signature.
 */
export class MarkCollection {
  readonly #marks: Collection<MarkDocument>;
  readonly #data: string;
  readonly #id: string;
  readonly #limit: { maxTimeMS: number };

  constructor(
    private readonly target: Target,
    mode: Keeps,
    { outboxId, firstName }: WriteContext,
  ) {
    this.#marks = target.db.collection(`${target.collection}_mark`);
    this.#data = (mode === 'log' ? target : versionsOf(target)).collection;
    this.#id = `${outboxId}/${mode}/${firstName}`;
    this.#limit = { maxTimeMS: target.maxTimeMS };
  }

  async read(): Promise<{ mark: StoreMark | null; empty: boolean }> {
    const { mark, filled } = await this.#look().catch(this.#unmarkable);
    return { mark, empty: filled === null };
  }

  claim(claim: MarkClaim): Promise<void> {
    return this.#claim(claim).catch(this.#unmarkable);
  }

  /** Runs `work` if the mark lets it. Returns the number of the batch. */
  async around(stamp: MarkStamp, work: () => Promise<void>, onlyRemoves: boolean): Promise<number> {
    const call = randomUUID();
    const stamped = { _id: this.#id, token: stamp.token, batches: { $gte: stamp.batches } };
    const before = await this.#marks.findOneAndUpdate(
      stamped,
      { $push: { calls: { $each: [call], $slice: -OPEN_CALLS } } },
      { ...this.#limit, writeConcern: { w: 1, journal: false } },
    );
    if (!before) throw new StoreChanged();
    const found = await this.#filled(before.filled);
    if (isDamage(before.filled, found)) throw new StoreChanged();

    await work();
    // What was found before, so that a collection which was dropped meanwhile shows as damage.
    const emptied = onlyRemoves && !(await this.#filled(found));
    const filled = emptied ? null : (found ?? (await this.#filled(null)));
    if (!filled && !emptied) throw new StoreChanged();
    const after = await this.#marks.findOneAndUpdate(
      { ...stamped, calls: call },
      {
        $inc: { batches: 1 },
        $max: { newest: stamp.newest },
        $set: { filled, ...(stamp.latest !== null && { latest: stamp.latest }) },
        $pull: { calls: call },
      },
      { ...this.#limit, writeConcern: this.target.writeConcern, returnDocument: 'after' },
    );
    if (!after) throw new StoreChanged();
    return after.batches;
  }

  async #claim(claim: MarkClaim): Promise<void> {
    const options = { ...this.#limit, writeConcern: this.target.writeConcern };
    const { mark, filled } = await this.#look();
    if (!mayClaim(mark, claim)) return;
    // Others that share the collection must still find it damaged once this destination has refilled it.
    if (!filled) {
      const others = { _id: { $ne: this.#id }, filled: { $ne: null } };
      await this.#marks.updateMany(others, { $set: { 'filled.data': null } }, options);
    }
    const fields = { token: claim.token, newest: '', latest: '', filled, calls: [] };
    if (mark) {
      // A batch that has been counted since may have filled it.
      const filter = {
        _id: this.#id,
        token: mark.token,
        ...(!filled && { batches: mark.batches }),
      };
      const update = { $set: fields, $max: { batches: claim.batches } };
      await this.#marks.updateOne(filter, update, options);
      return;
    }
    try {
      await this.#marks.insertOne({ _id: this.#id, batches: claim.batches, ...fields }, options);
    } catch (error) {
      if (error instanceof MongoServerError && error.code === DUPLICATE) return;
      throw error;
    }
    // The insert may have made the collection. It also shows that the user may update a mark.
    const marks = await this.#uuidOf(this.#marks.collectionName);
    await this.#marks.updateOne(
      { _id: this.#id, filled: { $ne: null } },
      { $set: { 'filled.marks': marks } },
      options,
    );
  }

  /** The mark comes first, as a batch changes it last. */
  async #look(): Promise<{ mark: StoreMark | null; filled: Uuids | null }> {
    const stored = await this.#marks.findOne({ _id: this.#id }, this.#limit);
    const { collection } = this.target;
    // Without a mirror's view, users find no row.
    const isShown =
      collection === this.#data || (await infoOf(this.target, collection)) !== undefined;
    const filled = isShown ? await this.#filled(stored?.filled ?? null) : null;
    if (!stored) return { mark: null, filled };
    const { token, batches, newest, latest } = stored;
    const damaged = isDamage(stored.filled, filled);
    return { mark: { token, batches, newest, latest, damaged }, filled };
  }

  /** Null if the data has no document. */
  async #filled(known: Uuids | null): Promise<Uuids | null> {
    const [any, uuid] = await Promise.all([
      this.target.db.collection(this.#data).findOne({}, { ...this.#limit, projection: { _id: 1 } }),
      this.#uuidOf(this.#data),
    ]);
    if (!any) return null;
    // Another batch may have made the collection between those two answers.
    const data = uuid ?? (await this.#uuidOf(this.#data));
    if (known?.marks && known.data === data) return known;
    return { data, marks: await this.#uuidOf(this.#marks.collectionName) };
  }

  async #uuidOf(name: string): Promise<string | null> {
    return (await infoOf(this.target, name))?.info?.uuid?.toString('hex') ?? null;
  }

  readonly #unmarkable = (error: unknown): never => {
    if (!(error instanceof MongoServerError) || error.code !== UNAUTHORIZED) throw error;
    throw new Unmarkable(
      `The destination's user lacks rights on Ferrybox's bookkeeping collection ${quote(this.#marks.collectionName)}. Give it the role readWrite, or else listCollections on the database, find on ${quote(this.#data)}, and find, insert and update on ${quote(this.#marks.collectionName)}.`,
    );
  };
}

/** A dump that brings back the data and the marks together is no damage: its count tells the rest. */
function isDamage(before: Uuids | null, now: Uuids | null): boolean {
  if (!before) return false;
  return !now || (now.data !== before.data && now.marks === (before.marks ?? now.marks));
}
