import { CONNECT_TIMEOUT_MS, connectMsOf, Links } from '#clients';
import { classify, connectionOptions, Session } from '#clients/mysql';
import { untilAborted } from '#core';
import type { DatabaseUrl } from '#core/config';
import { Outage } from '#core/sink';

const CONNECTIONS = 10;
const DEFAULT_TIMEOUT_MS = 6000;

export interface Call {
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
}

/** Transactions with a deadline, on a bounded number of connections. */
export class Sessions {
  /** The URL's user, if a function may give another, who may be short-lived. */
  readonly lastingUser: string | undefined;
  readonly #links: Links<Session>;
  readonly #waiting = new Set<() => void>();
  /** What a credentials function may add to the time that a new connection takes. */
  readonly #askMs: number;
  #free = CONNECTIONS;

  constructor(url: DatabaseUrl) {
    this.lastingUser =
      typeof url === 'string' ? undefined : decodeURIComponent(new URL(url.url).username);
    const connection = connectionOptions(url, {}, ['url']);
    this.#askMs = connectMsOf(url) - CONNECT_TIMEOUT_MS;
    this.#links = new Links<Session>({
      server: 'MySQL',
      connectMs: connectMsOf(connection.address),
      connect: (onLost) => Session.open(connection, onLost),
      destroy: (session) => session.destroy(),
    });
  }

  async run<T>(work: (session: Session) => Promise<T>, call: Call = {}): Promise<T> {
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = call;
    const deadline = new AbortController();
    const giveUp = (): void => deadline.abort(new Outage('MySQL did not answer in time'));
    let timer = setTimeout(giveUp, timeoutMs + this.#askMs);
    signal?.addEventListener('abort', giveUp);
    try {
      signal?.throwIfAborted();
      await this.#enter(deadline.signal);
      return await this.#links
        .use(deadline.signal, (session) => {
          if (this.#askMs > 0) {
            clearTimeout(timer);
            timer = setTimeout(giveUp, timeoutMs);
          }
          return session
            .transaction(timeoutMs, () => work(session))
            .catch((cause: unknown) => {
              const error = classify(cause);
              // A session keeps the rights that it began with, and after a failover the wrong server.
              if (error instanceof Outage) session.retire();
              throw error;
            });
        })
        .finally(() => this.#leave());
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', giveUp);
    }
  }

  close(): Promise<void> {
    return this.#links.close();
  }

  async #enter(signal: AbortSignal): Promise<void> {
    while (this.#free === 0)
      await untilAborted(signal, new Promise<void>((wake) => this.#waiting.add(wake)));
    this.#free--;
  }

  #leave(): void {
    this.#free++;
    for (const wake of this.#waiting) wake();
    this.#waiting.clear();
  }
}
