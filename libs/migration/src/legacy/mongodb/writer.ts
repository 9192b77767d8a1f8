import {
  BSON,
  type ClientSession,
  type Document,
  MongoServerError,
  ObjectId,
  type Timestamp,
} from 'mongodb';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { Refusal } from '#core/sink';
import type { Mark } from '../marks.js';
import type { LegacyStore, LegacyWrite } from '../store.js';
import type { Columns } from '../table.js';
import type { FieldTypes } from './field-types.js';
import { keysOf } from './ids.js';
import { FENCE_ID, findMarks, hasMarker, markOf, type StoredMark, type Turn } from './marks.js';
import { type FieldType, HANDED_OVER } from './options.js';
import { Patch, updatesOf } from './patch.js';
import { findDocuments } from './reader.js';
import type { MongoServer, Place } from './server.js';
import { legacyIdOf, spell, typeOf, unspell } from './text.js';
import { transact } from './transaction.js';

const KEPT_TURNS = 16;

/** The entries of the commands that one transaction sends. */
type Plan = Record<'marks' | 'deletes' | 'updates' | 'inserts', Document[]>;

/** Writes documents together with their marks. */
export class Writer {
  constructor(
    private readonly server: MongoServer,
    private readonly types: FieldTypes,
  ) {}

  readMarks(legacyIds: readonly string[]): Promise<Mark[]> {
    return this.server.use(async (place) =>
      [...(await findMarks(place, legacyIds))].map(([id, stored]) => markOf(id, stored)),
    );
  }

  reserveId({ _id: given }: Columns): Promise<string> {
    return this.server.use(async (place) => {
      const type = (await this.#keyType(place)) ?? 'objectId';
      if (given === undefined || given === null) {
        if (type === 'objectId' || type === 'uuid')
          return legacyIdOf(type === 'uuid' ? new BSON.UUID() : new ObjectId());
        throw invalidConfig(
          `the _id of ${quote(place.name)} has the type ${type}, so a new record cannot get a legacy id. Have bridge.map give _id`,
        );
      }
      const legacyId = legacyIdOf(await new Patch(place, this.types, undefined).key(given));
      if ((await findDocuments(place, [legacyId], {})).size > 0) throw taken(place, legacyId);
      return legacyId;
    });
  }

  write(...[legacyIds, decide, signal]: Parameters<LegacyStore['write']>): Promise<void> {
    return this.server.use(async (place) => {
      await place.prepare();
      await transact(
        place,
        async (session) => {
          const stored = await findMarks(place, legacyIds, { session });
          const writes = await decide(legacyIds.map((id) => markOf(id, stored.get(id))));
          if (writes.length > 0)
            await send(place, session, await this.#plan(place, session, writes, stored));
        },
        signal,
      );
    });
  }

  /** All reading comes before the first write, from which on the monolith may have to wait. */
  async #plan(
    place: Place,
    session: ClientSession,
    writes: readonly LegacyWrite[],
    stored: ReadonlyMap<string, StoredMark>,
  ): Promise<Plan> {
    const isFenced = await hasMarker(place, FENCE_ID, { session });
    const documents = await findDocuments(
      place,
      writes.map(({ mark }) => mark.legacyId),
      { session },
    );
    // A capture knows our writes by their session.
    const own = {
      q: { _id: session.id?.id },
      u: { $setOnInsert: { session: true } },
      upsert: true,
    };
    const plan: Plan = { marks: [own], deletes: [], updates: [], inserts: [] };

    for (const { mark, columns, isNew } of writes) {
      const { legacyId } = mark;
      const [old, before] = [documents.get(legacyId), stored.get(legacyId)];
      if (old && isNew) throw taken(place, legacyId);
      const closed = isFenced && mark.epoch % 2 === 1;
      const patched = columns && (await new Patch(place, this.types, old).apply(columns));
      let key = old ? spell(old._id) : before?.key;

      if (!old && patched) {
        key ??= spell(await this.#keyFor(place, legacyId));
        plan.inserts.push({
          _id: unspell(key),
          ...patched,
          ...(closed && { [HANDED_OVER]: true }),
        });
      } else if (old) {
        const q = { _id: { $eq: old._id as unknown } };
        const updates = [...(patched ? updatesOf(old, patched) : []), ...flagUpdates(old, closed)];
        if (columns === null) plan.deletes.push({ q, limit: 1 });
        else plan.updates.push(...updates.map((u) => ({ q, u })));
      }
      // Whatever the monolith writes between this time and the commit makes the transaction start again.
      const next = storedMark(mark, before, key, {
        closed,
        at: session.operationTime as Timestamp,
      });
      plan.marks.push({ q: { _id: legacyId }, u: next, upsert: true });
    }
    return plan;
  }

  async #keyType(place: Place): Promise<FieldType | undefined> {
    return this.types.statedFor('_id') ?? this.types.elsewhere(place, ['_id']);
  }

  async #keyFor(place: Place, legacyId: string): Promise<unknown> {
    const [type, keys] = [await this.#keyType(place), keysOf(legacyId)];
    return keys.find((key) => typeOf(key) === type) ?? keys[0];
  }
}

function taken({ name }: Place, legacyId: string): Refusal {
  return new Refusal(
    `${quote(name)} has a document with the _id ${quote(legacyId)} already, which the new record would overwrite. Give it another.`,
  );
}

function flagUpdates(old: Document, closed: boolean): Document[] {
  if (closed) return old[HANDED_OVER] === true ? [] : [{ $set: { [HANDED_OVER]: true } }];
  return HANDED_OVER in old ? [{ $unset: { [HANDED_OVER]: true } }] : [];
}

function storedMark(
  mark: Mark,
  before: StoredMark | undefined,
  key: string | undefined,
  now: Turn,
): StoredMark {
  const turns = before?.turns ?? [];
  return {
    _id: mark.legacyId,
    epoch: mark.epoch,
    version: String(mark.version),
    floor: String(mark.floor),
    ...(key !== undefined && { key }),
    turns:
      now.closed === (turns.at(-1)?.closed ?? false) ? turns : [...turns, now].slice(-KEPT_TURNS),
  };
}

/** Plain commands, as bulkWrite() wraps every error, the network's too, in one class. Deletions may free a unique value. */
async function send({ db, name, marks }: Place, session: ClientSession, plan: Plan): Promise<void> {
  for (const [entries, command] of [
    [plan.marks, { update: marks.collectionName, updates: plan.marks }],
    [plan.deletes, { delete: name, deletes: plan.deletes }],
    [plan.updates, { update: name, updates: plan.updates }],
    [plan.inserts, { insert: name, documents: plan.inserts }],
  ] as const) {
    if (entries.length === 0) continue;
    const { writeErrors } = (await db.command(command, { session })) as {
      writeErrors?: Document[];
    };
    if (writeErrors?.[0]) throw new MongoServerError(writeErrors[0]);
  }
}
