import {
  type Binary,
  type Document,
  MongoServerError,
  type ResumeToken,
  type Timestamp,
} from 'mongodb';
import { quote, untilAborted } from '#core';
import { invalidConfig } from '#core/config';
import type { CapturedChange, CapturedChanges, LegacyCapture } from '../store.js';
import { captureId, findMarks, IS_HANDED_OVER, wasClosed } from './marks.js';
import { HANDED_OVER } from './options.js';
import { DURABLY, type MongoServer, type Place } from './server.js';
import { legacyIdOf } from './text.js';
import { endAbandoned } from './transaction.js';

const PAGE_SIZE = 500;
const AWAIT_MS = 100;
const GATHER_MS = 300;
const SWEEP_EVERY_MS = 1000;
const NAMED_FIELDS = 10;
// After a long stop, the server may have to read much of its oplog before it finds a change.
const TIMEOUT_MS = 600_000;
// InvalidResumeToken, ChangeStreamFatalError and ChangeStreamHistoryLost.
const CANNOT_RESUME: readonly number[] = [260, 280, 286];

const OPERATIONS: Readonly<Record<string, CapturedChange['operation'] | undefined>> = {
  insert: 'insert',
  update: 'update',
  replace: 'update',
  delete: 'delete',
};

/** No value but the `_id` leaves the server, so no event is too large. */
const PIPELINE = [
  {
    $project: {
      operationType: 1,
      clusterTime: 1,
      key: '$documentKey._id',
      session: '$lsid.id',
      fields: {
        $concatArrays: [
          {
            $map: { input: { $objectToArray: '$updateDescription.updatedFields' }, in: '$$this.k' },
          },
          '$updateDescription.removedFields',
          { $ifNull: ['$updateDescription.truncatedArrays.field', []] },
        ],
      },
    },
  },
];

interface Event {
  readonly operationType: string;
  readonly clusterTime: Timestamp;
  readonly key: unknown;
  readonly session?: Binary;
  readonly fields: readonly string[] | null;
}

interface Position {
  readonly token: ResumeToken;
  /** Of the collection. */
  readonly identity: string;
  /** The time of the last change that was read. The capture's marker has it too, unless the database was restored. */
  readonly seen?: string;
}

interface Batch {
  readonly events: readonly Event[];
  readonly token: ResumeToken;
  readonly hasMore: boolean;
}

/** Reads the collection's change stream. It keeps no cursor open, so any relay can go on from the stored token. */
export class MongoCapture implements LegacyCapture {
  readonly #marker: Document;
  #sweptAt = -Infinity;

  constructor(
    private readonly server: MongoServer,
    id: string,
  ) {
    this.#marker = { _id: captureId(id) };
  }

  install(): Promise<string> {
    return this.server.use(async (place) => {
      await place.prepare();
      await place.marks.updateOne(
        this.#marker,
        { $max: { seen: '' } },
        { upsert: true, writeConcern: DURABLY },
      );
      return now(place);
    });
  }

  async remove(): Promise<void> {
    await this.server.use(({ marks }) => marks.deleteOne(this.#marker, { writeConcern: DURABLY }));
  }

  next(position: string, signal: AbortSignal): Promise<CapturedChanges> {
    const from = JSON.parse(position) as Position;
    return untilAborted(signal, this.#next(from));
  }

  async #next(from: Position): Promise<CapturedChanges> {
    const [time, identity] = await this.server.use(async (place) => {
      if (performance.now() - this.#sweptAt > SWEEP_EVERY_MS) {
        this.#sweptAt = performance.now();
        await endAbandoned(place);
      }
      return [await place.needReplicaSet(), await place.identity()] as const;
    });
    return this.server.use(async (place) => {
      if (identity !== from.identity) return afterGap(place, 'the collection has been replaced');
      // A token says nothing of changes that a restore has taken back.
      if ((await this.#lastSeen(place)) < (from.seen ?? ''))
        return afterGap(place, "the monolith's database has gone back in time");
      const batch = await readBatch(place, from.token).catch((error: unknown) => {
        if (error instanceof MongoServerError && CANNOT_RESUME.includes(Number(error.code)))
          return undefined;
        throw error;
      });
      if (!batch)
        return afterGap(
          place,
          'the oplog no longer reaches back to the last change that was copied',
        );
      const { events, token, hasMore } = batch;
      if (!events.every(isWrite))
        return afterGap(place, 'the collection has been dropped or renamed');
      const last = events.at(-1)?.clusterTime.toJSON().$timestamp;
      const seen = last?.padStart(20, '0') ?? from.seen;
      if (last)
        await place.marks.updateOne(this.#marker, { $max: { seen } }, { writeConcern: DURABLY });
      const lastSecond = Number(BigInt(last ?? 0) >> 32n);
      return {
        ...(await changesOf(place, events)),
        position: JSON.stringify({ token, identity, seen } satisfies Position),
        behindMs: hasMore ? Math.max(0, time.getTime() - (lastSecond + 1) * 1000) : undefined,
      };
    }, TIMEOUT_MS);
  }

  async #lastSeen({ marks }: Place): Promise<string> {
    const marker = await marks.findOne<{ seen: string }>(this.#marker);
    if (marker) return marker.seen;
    throw invalidConfig(
      `the monolith's collection ${quote(marks.collectionName)} no longer knows this capture. Call addCapture() again`,
    );
  }
}

const isWrite = ({ operationType }: Event): boolean => OPERATIONS[operationType] !== undefined;

const changeOf = ({ key, operationType }: Event): CapturedChange => ({
  legacyId: legacyIdOf(key),
  operation: OPERATIONS[operationType] as CapturedChange['operation'],
});

async function now(place: Place): Promise<string> {
  const identity = await place.identity();
  const { token } = await readBatch(place, undefined, 1);
  return JSON.stringify({ token, identity } satisfies Position);
}

/** A pass finds what has changed in the monolith's own records. Of the others, only a person can tell. */
async function afterGap(place: Place, gap: string): Promise<CapturedChanges> {
  const position = await now(place);
  const what = `unknown, as ${gap}`;
  const strays = (await place.marks.findOne(IS_HANDED_OVER)) ? [{ legacyId: null, what }] : [];
  return { changes: [], position, gap, strays };
}

async function readBatch(
  { documents }: Place,
  resumeAfter: ResumeToken,
  size = PAGE_SIZE,
): Promise<Batch> {
  const options = {
    batchSize: size,
    maxAwaitTimeMS: AWAIT_MS,
    promoteValues: false,
    promoteLongs: false,
  };
  const stream = documents.watch<Document, Event>(PIPELINE, {
    ...options,
    ...(resumeAfter !== undefined && { resumeAfter }),
  });
  stream.on('error', () => undefined);
  try {
    const events: Event[] = [];
    for (let until = Infinity; events.length < size && performance.now() < until;) {
      const event = await stream.tryNext();
      if (!event) return { events, token: stream.resumeToken, hasMore: false };
      if (events.push(event) === 1) until = performance.now() + GATHER_MS;
      if (!isWrite(event)) break;
    }
    return { events, token: stream.resumeToken, hasMore: true };
  } finally {
    await stream.close();
  }
}

/** A handover's own write changes no field that a row has. */
async function changesOf(
  place: Place,
  all: readonly Event[],
): Promise<Pick<CapturedChanges, 'changes' | 'bridged' | 'strays'>> {
  const sessions = all.flatMap(({ session }) => session ?? []);
  const among: Document = { _id: { $in: sessions } };
  const ours =
    sessions.length === 0 ? [] : await place.marks.find<{ _id: Binary }>(among).toArray();
  const own = new Set<string | undefined>(ours.map(({ _id }) => _id.toString('hex')));
  const isOwn = ({ session }: Event): boolean => own.has(session?.toString('hex'));
  const events = all
    .filter((event) => !isOwn(event))
    .map((event) => ({ ...event, legacyId: legacyIdOf(event.key) }));
  const marks = await findMarks(
    place,
    events.map(({ legacyId }) => legacyId),
  );
  return {
    changes: events.map(changeOf),
    bridged: all
      .filter((event) => isOwn(event) && event.fields?.join() !== HANDED_OVER)
      .map(changeOf),
    strays: events
      .filter(({ legacyId, clusterTime }) => wasClosed(marks.get(legacyId), clusterTime))
      .map((event) => ({ legacyId: event.legacyId, what: describe(event) })),
  };
}

/** A nested name may be a value, such as an address that is a key. */
function describe({ operationType, fields }: Event): string {
  const names = [...new Set(fields?.map((field) => field.replace(/\..*/s, '')))];
  return names.length > 0
    ? `${operationType} of ${names.slice(0, NAMED_FIELDS).map(quote).join(', ')}`
    : operationType;
}
