import { offTheClock, untilAborted, within } from '#core';
import { Outage } from '#core/sink';

/** Short enough that, with the back-off, delivery resumes within ten seconds of a server's return. */
export const CONNECT_TIMEOUT_MS = 4000;

export interface Connector<Client> {
  /** For errors: `Redis`. */
  readonly server: string;
  /** Default `CONNECT_TIMEOUT_MS`. A longer wait does not count towards a call's deadline. */
  readonly connectMs?: number;
  /** It calls `onLost` when the connection ends, so that the next call makes a new one. */
  connect(onLost: () => void): Promise<Client>;
  /** Lets go of everything at once, without waiting for the server. */
  destroy(client: Client): unknown;
  /** Whether this error of a call says that only a new connection can do better. */
  isOutworn?(error: unknown): boolean;
}

/**
 * One connection, made when a call needs it. It is dropped when a call passes its deadline, as it
 * may be half-open. Clients' own reconnection is best turned off: it resends, and can reorder.
 */
export class Link<Client> {
  #current: Promise<Client> | undefined;
  #closed = false;

  constructor(private readonly connector: Connector<Client>) {}

  /** Rejects with an `Outage` if there is no connection to be had. */
  async use<T>(signal: AbortSignal, work: (client: Client) => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    if (this.#closed) throw new Outage('The sink is closed');
    const connection = (this.#current ??= this.#connect());
    const { connectMs = CONNECT_TIMEOUT_MS } = this.connector;
    const connected = untilAborted(
      signal,
      within(connectMs, connection).catch((cause: unknown) => {
        void this.#drop(connection);
        throw new Outage(`Could not connect to ${this.connector.server}`, { cause });
      }),
    );
    const client = await (connectMs > CONNECT_TIMEOUT_MS
      ? offTheClock(signal, connected)
      : connected);
    try {
      return await untilAborted(signal, work(client));
    } catch (error) {
      if (signal.aborted || this.connector.isOutworn?.(error)) void this.#drop(connection);
      throw error;
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    if (this.#current) await this.#drop(this.#current);
  }

  #connect(): Promise<Client> {
    const connection: Promise<Client> = Promise.resolve().then(() =>
      this.connector.connect(() => void this.#drop(connection)),
    );
    return connection;
  }

  async #drop(connection: Promise<Client>): Promise<void> {
    if (this.#current !== connection) return;
    this.#current = undefined;
    await connection.then((client) => this.connector.destroy(client)).catch(() => undefined);
  }
}

/** A link for each call that runs at once. */
export class Links<Client> {
  readonly #all: Link<Client>[] = [];
  readonly #idle: Link<Client>[] = [];
  #closed = false;

  constructor(private readonly connector: Connector<Client>) {}

  async use<T>(signal: AbortSignal, work: (client: Client) => Promise<T>): Promise<T> {
    if (this.#closed) throw new Outage('The sink is closed');
    let link = this.#idle.pop();
    if (!link) this.#all.push((link = new Link(this.connector)));
    try {
      return await link.use(signal, work);
    } finally {
      this.#idle.push(link);
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.#all.map((link) => link.close()));
  }
}
