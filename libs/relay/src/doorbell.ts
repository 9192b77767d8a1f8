import type { Follower, Listening } from '#clients/postgres';
import type { Turnstile } from '#core';
import type { Session } from '#store';
import {
  type Bell,
  type BellName,
  forgetBell,
  leaveBell,
  nameBell,
  takeBell,
} from '#store/delivering';

// Writers that ring commit one at a time. This many rings, each so soon after the last, may be writers in a queue.
const CLOSE_RINGS = 16;
const CLOSE_MS = 80;
const BUSY_PAUSE_MS = 1000;

export interface Listener {
  /** An event for these destinations has committed. */
  arrived(destinations: readonly string[], queue: number, seq: number): void;
  /** Anything may have happened. */
  rang(): void;
}

interface Connection {
  readonly pid: number;
  bell?: Bell;
  /** Counts what casts doubt on the answer to a question that is under way. */
  changes: number;
}

/** Has writers wake the relay while they are few. It rides on the heartbeat's connection, which shows when that is lost. */
export class Doorbell implements Listening {
  listener: Listener | undefined;

  #connection: Connection | undefined;
  #asking = false;
  #askAt = 0;
  #closeRings = 0;
  #rangAt = -Infinity;
  /** Only on a shared connection, from when it first listens. */
  #name: BellName | undefined;
  #closed = false;

  constructor(
    private readonly own: Session,
    private readonly leaseMs: number,
    /** Set if other outboxes use the connection too. They take their bells one by one, so that no beat queues behind all. */
    private readonly turns?: Turnstile,
  ) {}

  get shared(): boolean {
    return this.turns !== undefined;
  }

  /** Every change in the source will ring. */
  get armed(): boolean {
    const bell = this.#connection?.bell;
    return bell === 'mine' || bell === 'theirs';
  }

  /** Does nothing where that cannot work. Once it has, the listener is rung for what came before. */
  arm(): void {
    const connection = this.#connection;
    if (!connection || connection.bell === 'never' || this.armed) return;
    if (this.#asking || this.#closed || performance.now() < this.#askAt) return;
    const { changes } = connection;
    const take = async (): Promise<void> => {
      const { own, leaseMs, shared } = this;
      if (shared && !this.#closed) this.#name ??= await nameBell(own, leaseMs);
      if (this.#closed || connection !== this.#connection) return;
      const bell = await takeBell(own, connection.pid, leaseMs, shared).catch(
        // It may have got the lock before it failed.
        () => leaveBell(own, leaseMs, shared).then((): Bell => 'busy'),
      );
      if (bell === 'busy') this.#askAt = performance.now() + BUSY_PAUSE_MS;
      if (bell !== 'theirs' || changes === connection.changes) connection.bell = bell;
      if (this.armed) this.listener?.rang();
    };
    void this.#ask(() => this.turns?.pass(take) ?? take());
  }

  /** A beat has seen whether another relay holds the bell, which one that died does not. */
  beaten(rings: boolean): void {
    if (!rings && this.#connection?.bell === 'theirs') this.#doubt(this.#connection);
  }

  /** Lets writers be silent, and tells the other relays. */
  async leave(): Promise<void> {
    const connection = this.#connection;
    if (connection?.bell !== 'mine') return;
    this.#doubt(connection);
    await this.#ask(() => leaveBell(this.own, this.leaseMs, this.shared));
  }

  /** Never rejects. If it fails, so has the connection, which takes the lock with it. */
  async close(): Promise<void> {
    this.#closed = true;
    if (this.#name && this.#connection)
      await forgetBell(this.own, this.#name).catch(() => undefined);
  }

  connected(pid: number): Follower {
    const connection: Connection = (this.#connection = { pid, changes: 0 });
    return {
      notified: (payload, from, channel) => {
        if (this.shared && channel !== this.#name?.channel) return;
        if (payload !== 'moved') this.#heard(payload);
        else if (from !== pid && connection.bell !== 'mine') this.#doubt(connection);
      },
      ended: () => {
        if (this.#connection !== connection) return;
        this.#connection = undefined;
        this.listener?.rang();
      },
    };
  }

  #heard(payload: string): void {
    const [seq, queue, ...destinations] = payload.split(' ');
    // Any role may notify, so nothing is taken on trust. A false ring only costs a read.
    if (/^\d{1,15} \d{1,2} /.test(payload))
      this.listener?.arrived(destinations, Number(queue), Number(seq));
    else this.listener?.rang();

    const now = performance.now();
    this.#closeRings = now - this.#rangAt < CLOSE_MS ? this.#closeRings + 1 : 0;
    this.#rangAt = now;
    if (this.#closeRings < CLOSE_RINGS) return;
    this.#closeRings = 0;
    void this.leave();
  }

  #doubt(connection: Connection): void {
    connection.bell = undefined;
    connection.changes++;
    this.listener?.rang();
  }

  async #ask(question: () => Promise<void>): Promise<void> {
    this.#asking = true;
    // The relay polls meanwhile, and the heartbeat reports a source that is down.
    await question().catch(() => (this.#askAt = performance.now() + BUSY_PAUSE_MS));
    this.#asking = false;
  }
}
