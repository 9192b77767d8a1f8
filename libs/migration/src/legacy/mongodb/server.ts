import type { Collection, CollectionInfo, Db, Document, MongoClient } from 'mongodb';
import { CONNECT_TIMEOUT_MS, connectMsOf, databaseOf, mongodbSecrets } from '#clients';
import { checkOptions, classify, linkTo } from '#clients/mongodb';
import { quote, Turnstile } from '#core';
import { bareUrl, type DatabaseUrl, invalidConfig } from '#core/config';
import { Outage } from '#core/sink';
import { marksName } from '../marks.js';
import type { CollectionOptions } from './options.js';

const CONNECTIONS = 10;
const DEFAULT_TIMEOUT_MS = 12_000;
const NAMESPACE_EXISTS = 48;

/** By this, a process knows the transactions that another has left behind. */
export const APP_NAME = 'ferrybox-migration';

/** Each value keeps its type, so that it can be written back as it was. So does the code of an error. */
export const EXACT = {
  promoteValues: false,
  promoteLongs: false,
  promoteBuffers: false,
  bsonRegExp: true,
} as const;

export const DURABLY = { w: 'majority', journal: true } as const;

export type AnyDocument = Document & { _id: never };

/** The collection and that of its marks, for the length of one call. */
export class Place {
  readonly documents: Collection<AnyDocument>;
  readonly marks: Collection<AnyDocument>;

  constructor(
    readonly client: MongoClient,
    readonly db: Db,
    readonly name: string,
  ) {
    this.documents = db.collection(name);
    this.marks = db.collection(marksName(name));
  }

  /** What tells it from an earlier collection of its name. It throws if there is none, whose documents would all look deleted. */
  async identity(): Promise<string> {
    const info = await this.#infoOf(this.name);
    if (info?.type === 'collection') return String(info.info?.uuid?.toString('hex'));
    throw invalidConfig(
      info
        ? `${quote(this.name)} is a ${String(info.type)}, which has no change stream and takes no transaction. Set legacy.collection to an ordinary collection`
        : `the monolith has no collection ${quote(this.name)}. Check legacy.collection, or put the collection back`,
    );
  }

  /** Throws unless the server has change streams and transactions. Returns its time. */
  async needReplicaSet(): Promise<Date> {
    const { setName, msg, localTime } = await this.db.command({ hello: 1 });
    if (setName !== undefined || msg === 'isdbgrid') return localTime as Date;
    throw invalidConfig(
      "the monolith's MongoDB is a standalone server, which has no change streams or transactions, so it can only be imported. Make it a replica set: one member is enough",
    );
  }

  /** Whatever writes calls this first, as a transaction cannot create the collection of marks. */
  async prepare(): Promise<void> {
    await this.needReplicaSet();
    await this.identity();
    if (await this.#infoOf(this.marks.collectionName)) return;
    await this.db
      .createCollection(this.marks.collectionName, { writeConcern: DURABLY })
      .catch((error: unknown) => {
        if ((error as { code?: unknown }).code !== NAMESPACE_EXISTS) throw error;
      });
  }

  async #infoOf(name: string): Promise<CollectionInfo | undefined> {
    return (await this.db.listCollections<CollectionInfo>({ name }).toArray())[0];
  }
}

/** Calls with a deadline, on a bounded number of connections to the primary. */
export class MongoServer {
  readonly name: string;
  readonly #database: string;
  /** What a credentials function may add to the time that a new connection takes. */
  readonly #askMs: number;
  readonly #link: ReturnType<typeof linkTo>;
  readonly #turnstile = new Turnstile(CONNECTIONS, DEFAULT_TIMEOUT_MS);

  constructor(address: DatabaseUrl, { database, collection }: CollectionOptions) {
    this.name = collection;
    this.#database = databaseOf(bareUrl(address), database, ['legacy']);
    const options = { appName: APP_NAME };
    checkOptions(address, options, ['legacy', 'url'], mongodbSecrets(bareUrl(address)));
    this.#askMs = connectMsOf(address) - CONNECT_TIMEOUT_MS;
    this.#link = linkTo(address, options);
  }

  use<T>(work: (place: Place) => Promise<T>, timeoutMs = DEFAULT_TIMEOUT_MS): Promise<T> {
    return this.#turnstile.pass(async () => {
      const deadline = new AbortController();
      const timer = setTimeout(
        () => deadline.abort(new Outage('MongoDB did not answer in time')),
        timeoutMs + this.#askMs,
      ).unref();
      try {
        return await this.#link.use(deadline.signal, (client) =>
          work(new Place(client, client.db(this.#database), this.name)),
        );
      } catch (error) {
        throw classify(error);
      } finally {
        clearTimeout(timer);
      }
    });
  }

  close(): Promise<void> {
    return this.#link.close();
  }
}
