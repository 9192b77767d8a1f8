import type pg from 'pg';
import { type DatabaseUrl, loginKey } from '#core/config';
import { Admission, SLOW_MS, type Terms, type Turn, type User } from './admission.js';
import { hangUp, type OwnedPool, openPool } from './pool.js';
import { type Seat, Seats } from './seats.js';

/** What a process opens to a database that is no relay's source. */
export const STORE_CONNECTIONS = 4;
/** One for delivery, one for slow calls and one for quick ones, so that none can stop another. */
const FEWEST_TO_SOURCE = 3;
/** Every connection may keep the functions of this many schemas. With more, each schema has a home. */
const FEW_SCHEMAS = 24;

/** No connection could be made, so nothing was sent. */
export class Unreachable extends Error {
  constructor(cause: unknown) {
    super('Could not connect to PostgreSQL', { cause });
  }
}

/** The process's own calls kept all of its connections busy, so nothing was sent. */
export class Crowded extends Unreachable {
  override readonly message = "All of this process's connections to PostgreSQL are busy";

  constructor() {
    super(undefined);
  }
}

export interface Member extends Terms {
  /** Set by a relay for its source. The largest counts. */
  readonly poolSize?: number;
  /** Its calls are short, so they can queue for the connection that knows its schema. */
  readonly brief?: boolean;
}

/** Follows each connection of a pool, from when it has been told its process id. */
export interface Listening {
  connected(pid: number): Follower;
}

export interface Follower {
  notified(payload: string, from: number, channel: string): void;
  ended(): void;
}

/** What calls have shown of the way to a server. Times are by `performance.now()`. */
export class Network {
  /** Connections that were made before this lead to a former primary. */
  movedAt = -Infinity;
  /** Connections that have been silent since before this may be half-open. */
  silentAt = -Infinity;
}

export interface Connection {
  readonly client: pg.PoolClient;
  readonly madeAt: number;
  heardAt: number;
  /** Asked for at its first statement. */
  manner?: Manner;
  /** In a pool that serves many schemas: its place, and the schemas that it has served. */
  readonly seat?: Seat;
  readonly schemas: Set<string>;
}

export interface Manner {
  readonly readCommitted: boolean;
  /** The names of its prepared statements, by their text. A pooler's connection can have none. */
  readonly prepared?: Map<string, string>;
}

/** As the server, or a pooler in its place, told the client. */
export const processIdOf = (client: pg.ClientBase): number =>
  (client as unknown as { processID: number }).processID;

const list = (text: string): string[] => (text === '{}' ? [] : text.slice(1, -1).split(','));

// By type oid. The application may have replaced pg's global parsers, so these are used instead.
const PARSERS: Readonly<Record<number, (text: string) => unknown>> = {
  16: (text) => text === 't',
  21: Number,
  23: Number,
  114: (text): unknown => JSON.parse(text),
  701: Number,
  1005: (text) => list(text).map(Number),
  1016: list,
};
const types: pg.CustomTypesConfig = { getTypeParser: (oid: number) => PARSERS[oid] ?? String };

const shared = new Map<string, Connections>();

/** A pool and those who draw on it. It ends when the last of them leaves. */
export class Connections {
  readonly admission = new Admission();
  readonly #pool: OwnedPool;
  readonly #seats = new Seats();
  /** For each seat, a pool that has at most one connection. */
  readonly #seatPools = new Map<Seat, OwnedPool>();
  /** A number for each schema, which decides its home. */
  readonly #homes = new Map<string, number>();
  #schemasSeen = 0;
  #ended = false;
  readonly #members = new Map<User, Member>();
  readonly #known = new WeakMap<pg.PoolClient, Connection>();
  #inUse = 0;

  /** A pool without a `key` is private, and as large as its one user's cap. */
  constructor(
    private readonly url: DatabaseUrl,
    readonly network = new Network(),
    private readonly key?: string,
  ) {
    this.#pool = this.#openPool();
  }

  /** The process's one pool for this server, database and role. */
  static sharedFor(url: DatabaseUrl): Connections {
    const key = loginKey(url, keyOf);
    const connections = shared.get(key) ?? new Connections(url, undefined, key);
    shared.set(key, connections);
    return connections;
  }

  follow(listening: Listening): void {
    this.#pool.pool.on('connect', (client) => {
      const follower = listening.connected(processIdOf(client));
      client.on('notification', ({ payload = '', processId, channel }) =>
        follower.notified(payload, processId, channel),
      );
      client.on('end', () => follower.ended());
    });
  }

  join(member: Member): User {
    const user = this.admission.join(member);
    this.#members.set(user, member);
    const { schema } = member;
    if (schema && !this.#homes.has(schema)) this.#homes.set(schema, this.#schemasSeen++);
    this.#resize();
    return user;
  }

  async leave(user: User, error: Error): Promise<void> {
    this.admission.leave(user, error);
    const { schema } = this.#members.get(user) ?? {};
    this.#members.delete(user);
    if (schema && ![...this.#members.values()].some((other) => other.schema === schema))
      this.#homes.delete(schema);
    if (this.#members.size > 0) {
      this.#resize();
      return;
    }
    if (this.key !== undefined) shared.delete(this.key);
    this.#ended = true;
    await Promise.all([this.#pool, ...this.#seatPools.values()].map((pool) => pool.close()));
  }

  /** If this fails, the turn is over. */
  async connect(turn: Turn): Promise<Connection> {
    const member = this.#members.get(turn.user);
    const seat = this.#homes.size > FEW_SCHEMAS ? await this.#seat(turn.user, member) : undefined;
    if (seat) seat.evict = (): boolean => turn.giveWay?.() ?? false;
    for (;;) {
      const client = await this.#poolAt(seat)
        .connect()
        .catch((cause: unknown) => {
          if (seat) this.#seats.leave(seat);
          const error = new Unreachable(cause);
          // Those in the queue would each take as long to find out.
          if (this.#inUse === 0) this.admission.refuseWaiting(error);
          turn.end();
          throw error;
        });
      const now = performance.now();
      const connection = this.#known.get(client) ?? {
        client,
        madeAt: now,
        heardAt: now,
        seat,
        schemas: new Set<string>(),
      };
      this.#known.set(client, connection);
      if (
        connection.madeAt >= this.network.movedAt &&
        connection.heardAt >= this.network.silentAt
      ) {
        this.#inUse++;
        if (seat && member?.schema) connection.schemas.add(member.schema);
        return connection;
      }
      client.release(true);
    }
  }

  release(turn: Turn, connection: Connection, sound: boolean): void {
    const { client, seat, schemas } = connection;
    connection.heardAt = performance.now();
    // pg would wait for a pipeline's answers before it closes the connection.
    if (!sound && client.pipeline) client.connection.stream.destroy();
    // Only its end gives the server back the memory of the schemas that it has served.
    const full = seat && this.#seats.isSpare(seat) && schemas.size > FEW_SCHEMAS;
    const leave = (): void => {
      client.release(!sound || full);
      this.#inUse--;
      if (seat) this.#seats.leave(seat);
      turn.end();
    };
    if (!full || !sound) return leave();
    // The server counts the old connection until its process has ended, so the next one waits for that.
    turn.giveWay = undefined;
    void hangUp(client).then(leave);
  }

  #seat(user: User, { schema = '', brief }: Partial<Member> = {}): Promise<Seat> {
    return this.#seats.take(brief && user.tookMs < SLOW_MS ? this.#homes.get(schema) : undefined);
  }

  #poolAt(seat: Seat | undefined): pg.Pool {
    if (!seat || this.#ended) return this.#pool.pool;
    const owned = this.#seatPools.get(seat) ?? this.#openPool();
    this.#seatPools.set(seat, owned);
    return owned.pool;
  }

  #openPool(): OwnedPool {
    // The limit is the admission's. Pipelining rules out cursors.
    return openPool(this.url, { max: Infinity, types, pipeline: this.key !== undefined });
  }

  #resize(): void {
    const members = [...this.#members.values()];
    if (this.key === undefined) return this.admission.resize(members[0]?.cap ?? 0, 0);
    const asked = members.reduce((most, { poolSize = 0 }) => Math.max(most, poolSize), 0);
    if (asked === 0) return this.admission.resize(STORE_CONNECTIONS, 0);
    const size = Math.max(asked, FEWEST_TO_SOURCE);
    this.#seats.resize(size);
    const reserved = members.some(({ vital }) => vital) ? Math.floor(size / 3) : 0;
    this.admission.resize(size, reserved, this.#homes.size > FEW_SCHEMAS ? this.#seats.homes : 1);
  }
}

/** The same for two spellings of one URL. Passwords and parameters count, as they shape a connection. */
function keyOf(address: string): string {
  if (!URL.canParse(address)) return address;
  const url = new URL(address);
  url.searchParams.sort();
  const port = url.port || process.env.PGPORT || '5432';
  const { username, password, hostname, pathname, search } = url;
  return JSON.stringify([username, password, hostname.toLowerCase(), port, pathname, search]);
}
