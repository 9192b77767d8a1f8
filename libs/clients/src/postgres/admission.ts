/** A call that takes less is never slow. */
export const SLOW_MS = 250;
/** One user is slow beside another if its calls also take this many times as long. */
const SLOW_FACTOR = 4;
/** A quick call shrinks the memory of a slow one by this, so one look at a mark does not wipe it. */
const FORGIVENESS = 8;
/** An outbox whose tables are locked also makes quick calls, between the slow ones. */
const OUTBOX_FORGIVENESS = 2;
/** How long a connection is kept free for a quick user. An idle store's mark is checked more often. */
const ACTIVE_MS = 10_000;
const LOOK_AGAIN_MS = 50;

export interface Terms {
  /** The most connections that it holds at once. */
  readonly cap: number;
  /** Delivery's own statements: some connections are for these alone, and they never give way. */
  readonly vital?: boolean;
  /** Set for one of several outboxes. */
  readonly schema?: string;
}

/** One of those that draw on a pool, such as a destination. */
export class User {
  readonly turns = new Set<Turn>();
  readonly waiting: Waiter[] = [];
  /** How long its last calls held their connections. */
  tookMs = 0;
  servedAt = -Infinity;
  activeAt = -Infinity;

  constructor(readonly terms: Terms) {}

  /** The same, counting the calls under way. */
  costMs(now: number): number {
    const [oldest] = this.turns;
    return Math.max(this.tookMs, oldest ? now - oldest.since : 0);
  }
}

/** The right to one connection. */
export interface Turn {
  readonly user: User;
  readonly since: number;
  /** Set by the holder. It asks the call to end soon and queue again, and says whether it will. */
  giveWay?: () => boolean;
  end(): void;
}

interface Waiter {
  admit(turn: Turn): void;
  refuse(error: Error): void;
}

const slowBeside = (costMs: number): number => Math.max(SLOW_MS, SLOW_FACTOR * costMs);

/**
 * Decides whose call gets a pool's next connection. Users take turns, and those that hold fewest go
 * first. Slow users leave one connection to the quick ones. A call is known to be slow only once it
 * runs, so when far slower calls are all that keeps a user waiting, the youngest of them gives way.
 */
export class Admission {
  #size = 0;
  /** How many connections are open to users that are not vital. */
  #room = 0;
  #keptForQuick = 1;
  readonly #users = new Set<User>();
  readonly #queued = new Set<User>();
  /** Oldest first. */
  readonly #turns = new Set<Turn>();
  /** The calls that are giving way, to whom, and since when. */
  readonly #leaving = new Map<Turn, { heir: User; since: number }>();
  #timer: NodeJS.Timeout | undefined;

  /** `reserved` of the connections are for vital users alone. Slow users leave `keptForQuick` of the rest. */
  resize(size: number, reserved: number, keptForQuick = 1): void {
    [this.#size, this.#room, this.#keptForQuick] = [size, size - reserved, keptForQuick];
    this.#serve();
  }

  join(terms: Terms): User {
    const user = new User(terms);
    this.#users.add(user);
    return user;
  }

  leave(user: User, error: Error): void {
    this.#users.delete(user);
    this.#refuse(user, error);
  }

  refuseWaiting(error: Error): void {
    for (const user of this.#queued) this.#refuse(user, error);
  }

  /** A turn, if there is one to be had without a wait. */
  tryEnter(user: User): Turn | undefined {
    const now = performance.now();
    // Whoever is queued could not have this connection, or would have it by now.
    const may = user.waiting.length === 0 && this.#gate(now)(user);
    return may ? this.#begin(user, now) : undefined;
  }

  /** Rejects with the signal's reason if that is aborted first. */
  enter(user: User, signal: AbortSignal): Promise<Turn> {
    return new Promise((admit, refuse) => {
      signal.throwIfAborted();
      const waiter = { admit, refuse };
      signal.addEventListener('abort', () => {
        if (!user.waiting.includes(waiter)) return;
        user.waiting.splice(user.waiting.indexOf(waiter), 1);
        if (user.waiting.length === 0) this.#queued.delete(user);
        refuse(signal.reason as Error);
      });
      user.waiting.push(waiter);
      user.activeAt = performance.now();
      this.#queued.add(user);
      this.#serve();
    });
  }

  #refuse(user: User, error: Error): void {
    this.#queued.delete(user);
    for (const waiter of user.waiting.splice(0)) waiter.refuse(error);
  }

  #begin(user: User, now: number): Turn {
    const turn: Turn = { user, since: now, end: () => this.#end(turn) };
    this.#turns.add(turn);
    user.turns.add(turn);
    user.servedAt = user.activeAt = now;
    return turn;
  }

  #end(turn: Turn): void {
    const { user, since } = turn;
    const now = performance.now();
    const heir = this.#leaving.get(turn)?.heir;
    // A call that was cut short would have taken longer, so its runs add up.
    user.tookMs = heir
      ? user.tookMs + (now - since)
      : Math.max(now - since, user.tookMs / (user.terms.schema ? OUTBOX_FORGIVENESS : FORGIVENESS));
    user.activeAt = now;
    for (const all of [this.#turns, user.turns, this.#leaving]) all.delete(turn);
    this.#serve(heir);
  }

  #serve(heir?: User): void {
    const now = performance.now();
    while (this.#queued.size > 0) {
      const may = this.#gate(now);
      const next = heir && this.#queued.has(heir) && may(heir) ? heir : this.#first(may);
      heir = undefined;
      if (!next) break;
      next.waiting.shift()?.admit(this.#begin(next, now));
      if (next.waiting.length === 0) this.#queued.delete(next);
    }

    if (this.#queued.size === 0) {
      clearTimeout(this.#timer);
      this.#timer = undefined;
      return;
    }
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#serve();
    }, LOOK_AGAIN_MS).unref();
    this.#makeWay(now);
  }

  /** Of the queued users that pass the test, the one whose turn it is. */
  #first(test: (user: User) => boolean): User | undefined {
    let first: User | undefined;
    for (const user of this.#queued) {
      const order = first
        ? user.turns.size - first.turns.size || user.servedAt - first.servedAt
        : -1;
      if (order < 0 && test(user)) first = user;
    }
    return first;
  }

  /** Tells who may have a connection now. */
  #gate(now: number): (user: User) => boolean {
    if (this.#turns.size >= this.#size) return () => false;
    const inTheWay = this.#obstacles(now);
    return (user) =>
      user.turns.size < user.terms.cap && (user.terms.vital === true || !inTheWay(user));
  }

  /** Tells which calls fill the share that a user may draw on, oldest first, if it is full. */
  #obstacles(now: number): (user: User) => Turn[] | undefined {
    const ordinary = [...this.#turns].filter(({ user }) => !user.terms.vital);
    const all = ordinary.length >= this.#room ? ordinary : undefined;
    const slowerThan = (ms: number): Turn[] => ordinary.filter(({ user }) => user.costMs(now) > ms);
    const most = Math.max(1, this.#room - this.#keptForQuick);
    if (slowerThan(SLOW_MS).length < most) return () => all;

    let quickest = Infinity;
    for (const user of this.#users) {
      const active = this.#queued.has(user) || now - user.activeAt < ACTIVE_MS;
      if (active && !user.terms.vital) quickest = Math.min(quickest, user.costMs(now));
    }
    const bar = slowBeside(quickest);
    const slow = slowerThan(bar);
    return (user) => (slow.length >= most && user.costMs(now) > bar ? slow : all);
  }

  #makeWay(now: number): void {
    for (const { since } of this.#leaving.values()) if (now - since < SLOW_MS) return;
    const inTheWay = this.#obstacles(now);
    const heir = this.#first((user) => {
      if (user.terms.vital || user.turns.size > 0) return false;
      const bar = slowBeside(user.tookMs);
      const turns = inTheWay(user) ?? [];
      return turns.length > 1 && turns.every((turn) => turn.user.costMs(now) > bar);
    });
    if (!heir) return;
    // Never the oldest, so that slow calls get done too.
    const youngestFirst = (inTheWay(heir) ?? []).slice(1).reverse();
    const leaving = youngestFirst.find((turn) => !this.#leaving.has(turn) && turn.giveWay?.());
    if (leaving) this.#leaving.set(leaving, { heir, since: now });
  }
}
