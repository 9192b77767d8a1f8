import { type Check, checkSource, Database, type Follower } from '#clients/postgres';
import { Turnstile } from '#core';
import { type Config, sourceUrl } from '#core/config';
import { OutboxStore, shareStore } from '#store';
import { SharedBeats } from '#store/delivering';
import { Doorbell } from './doorbell.js';

/** The outboxes of a database whose doorbells are off poll 400 times a second in all. */
const REST_MS_FOR_EACH = 2.5;
const REST_FACTOR = 8;
const LONGEST_REST_MS = 4000;

/** What a relay's outboxes in one database share beside its pool: one connection for their heartbeats and doorbells. */
export class SourceDatabase {
  readonly migrations: Turnstile = new Turnstile(1, 5000);
  readonly statusReads: Turnstile = new Turnstile(2, 500);
  readonly scheduled: Turnstile;
  /** Unless the relay has only one outbox. */
  readonly sharedBeats: SharedBeats | undefined;

  readonly #bells = new Turnstile(1, 1000);
  /** A place in the pool, which so lasts as long as this does. */
  readonly #pooled: Database;
  readonly #own: Database;
  /** Each with what follows the present connection for it. */
  readonly #doorbells = new Map<Doorbell, Follower | undefined>();
  #connection: { readonly pid: number } | undefined;
  #checking: Promise<Check> | undefined;

  constructor(config: Config) {
    this.scheduled = new Turnstile(config.outbox === undefined ? Infinity : 2, 30_000);
    this.#pooled = shareStore(config, 1, { vital: true }).db;
    this.#own = new Database(sourceUrl(config), 1, {
      sibling: this.#pooled,
      listening: { connected: (pid) => this.#connected(pid) },
    });
    if (config.outbox !== undefined)
      this.sharedBeats = new SharedBeats(new OutboxStore(this.#own, config.schema), config.leaseMs);
  }

  get outboxes(): number {
    return this.#doorbells.size;
  }

  /** Hundreds of outboxes that all poll would keep a busy source busy, so they poll less when many do or looks are slow. */
  restMs(lookMs: number): number {
    let polling = 0;
    for (const { armed } of this.#doorbells.keys()) if (!armed) polling++;
    return Math.max(polling * REST_MS_FOR_EACH, Math.min(REST_FACTOR * lookMs, LONGEST_REST_MS));
  }

  has(outbox: OutboxStore): boolean {
    return this.#pooled.sharesPoolWith(outbox.db);
  }

  join({ schema, leaseMs, outbox }: Config): { beats: OutboxStore; doorbell: Doorbell } {
    const beats = new OutboxStore(this.#own, schema);
    const doorbell = new Doorbell(beats, leaseMs, outbox === undefined ? undefined : this.#bells);
    this.#doorbells.set(doorbell, this.#connection && doorbell.connected(this.#connection.pid));
    return { beats, doorbell };
  }

  /** The last to leave closes the connection. */
  async leave(doorbell: Doorbell): Promise<void> {
    this.#doorbells.delete(doorbell);
    if (this.outboxes > 0) await doorbell.close();
    else await Promise.all([this.#own.close(), this.#pooled.close()]);
  }

  /** Its outboxes ask together, and share the answer. */
  check(): Promise<Check> {
    return (this.#checking ??= checkSource(this.#pooled).finally(
      () => (this.#checking = undefined),
    ));
  }

  #connected(pid: number): Follower {
    const connection = (this.#connection = { pid });
    const doorbells = this.#doorbells;
    for (const doorbell of doorbells.keys()) doorbells.set(doorbell, doorbell.connected(pid));
    return {
      notified: (payload, from, channel) => {
        if (this.#connection !== connection) return;
        for (const follower of doorbells.values()) follower?.notified(payload, from, channel);
      },
      ended: () => {
        if (this.#connection !== connection) return;
        this.#connection = undefined;
        for (const follower of doorbells.values()) follower?.ended();
      },
    };
  }
}
