// The promises, as a few lists. It knows nothing of lanes, leases, generations or held marks.

export interface Rules {
  sideEffect: boolean;
  onFailure: 'hold' | 'continue';
}

interface Destination extends Rules {
  deliveries: Map<number, any>;
  /** By history: the highest epoch that its events arrived in, while it was the present one. */
  epochs: number[];
  restored?: boolean;
}

export class Model {
  /** Every promise that was seen broken. */
  violations: string[] = [];
  /** Committed events, in commit order. */
  events = [];
  destinations = new Map<string, Destination>();
  /** The numbers of the events that failovers have lost. */
  lost = new Set<number>();
  #lostEvents = [];
  /** By destination and key: the last time that a consumer took it. */
  #holds = new Map();
  #history = 0;
  #standby;
  #clock = 0;

  now() {
    return ++this.#clock;
  }

  #owe(destination, event) {
    destination.deliveries.set(event.n, {
      event,
      /** A call that began after this has to be confirmed, unless an operator excused it. */
      wantedAt: 0,
      resetAt: 0,
      confirmedAt: -1,
      refusedAt: -1,
      excused: false,
      /** Later events of its key were allowed to pass it. */
      passable: false,
      arrivals: 0,
      /** The highest that it arrived in. */
      epoch: -1,
      /** It arrived, and its store has since gone back to a time before that. */
      missing: false,
      /** How often it may arrive at a side effect. */
      allowance: 1,
      /** It was flagged while no relay ran, so only a reset can bring it back. */
      closed: false,
      /** It was seen flagged, so no later loss of a lease excuses a repeat. */
      flagged: false,
    });
  }

  commit(events) {
    for (const written of events) {
      const event = { ...written, history: this.#history };
      this.events.push(event);
      for (const destination of this.destinations.values()) this.#owe(destination, event);
    }
  }

  addDestination(name, { from, ...rules }) {
    const destination = { ...(rules as Rules), deliveries: new Map(), epochs: [] };
    this.destinations.set(name, destination);
    if (from === 'beginning') for (const event of this.events) this.#owe(destination, event);
  }

  #select(name, numbers) {
    return [...this.destinations.get(name).deliveries.values()].filter(({ event }) =>
      numbers.includes(event.n),
    );
  }

  reset(name, numbers, forced) {
    for (const delivery of this.#select(name, numbers)) {
      delivery.resetAt = this.now();
      if (this.destinations.get(name).sideEffect && !forced) continue;
      Object.assign(delivery, {
        wantedAt: this.now(),
        excused: false,
        closed: false,
        flagged: false,
        allowance: delivery.allowance + 1,
      });
    }
  }

  skip(name, numbers) {
    for (const delivery of this.#select(name, numbers))
      Object.assign(delivery, { excused: true, passable: true });
  }

  /** What is owed or in flight when a relay loses its lanes may be sent by the next owner too. */
  loseLeases() {
    for (const { deliveries } of this.destinations.values()) {
      for (const delivery of deliveries.values()) if (!delivery.flagged) delivery.allowance++;
    }
  }

  /** A standby stops here. A failover will lose whatever is committed from now on. */
  lag() {
    const deliveries = [...this.destinations.values()].flatMap((one) => [
      ...one.deliveries.values(),
    ]);
    this.#standby = {
      events: this.events.length,
      deliveries: deliveries.map((delivery) => [delivery, { ...delivery }]),
    };
  }

  failOver() {
    for (const event of this.events.splice(this.#standby?.events ?? this.events.length)) {
      const { n } = event;
      this.#lostEvents.push(event);
      this.lost.add(n);
      for (const { deliveries } of this.destinations.values()) deliveries.delete(n);
    }
    // Resets, skips and flags go back with the source. What has arrived stays so.
    for (const [delivery, { wantedAt, resetAt, excused, closed, flagged }] of this.#standby
      ?.deliveries ?? []) {
      Object.assign(delivery, {
        wantedAt,
        resetAt,
        excused,
        closed: closed && delivery.closed,
        flagged: flagged && delivery.flagged,
      });
    }
    this.#standby = undefined;
    this.#history++;
    this.loseLeases();
  }

  /** A store now holds only these events. */
  restoreStore(name, held: Set<number>) {
    const destination = this.destinations.get(name);
    destination.restored = true;
    for (const [n, delivery] of destination.deliveries)
      delivery.missing = delivery.arrivals > 0 && !held.has(n);
  }

  /** What a mirror may show for a key: its newest event, or a lost one that nothing has followed. */
  mayStandFor(key) {
    const newest = this.events.findLast((event) => event.key === key);
    const standing = (lost) => lost.key === key && lost.history >= (newest?.history ?? 0);
    return [newest, ...this.#lostEvents.filter(standing)];
  }

  /** A consumer asks for events. Those that it gets are its own for at least this long, unless a failover comes. */
  beginHold(ms) {
    return { until: Date.now() + ms, history: this.#history };
  }

  /** Returns what to call when the consumer is about to answer. */
  hold(name, { n, key }, { until, history }) {
    const [other, own] = [this.#holds.get(`${name} ${key}`), { until, history }];
    // A consumer that is slow to read its answer may have lost the hold already.
    if (key === null || Date.now() >= until) return () => {};
    if (other?.history === history && history === this.#history && Date.now() < other.until)
      this.violations.push(`${name}: event ${n} was handed out while its key was held`);
    this.#holds.set(`${name} ${key}`, own);
    return () => void (own.until = 0);
  }

  refuse(name, n, beganAt) {
    const { deliveries, onFailure } = this.destinations.get(name);
    const delivery = deliveries.get(n);
    if (!delivery) return;
    delivery.refusedAt = beganAt;
    delivery.passable ||= onFailure === 'continue';
  }

  arrive(name, { n, key, version, epoch }, beganAt) {
    // Its call was under way at the failover.
    if (this.lost.has(n)) return;
    const { deliveries, sideEffect, restored, epochs } = this.destinations.get(name);
    const delivery = deliveries.get(n);
    const broken = (what) => this.violations.push(`${name}: event ${n} ${what}`);
    if (!delivery) return broken('arrived, but was not committed for this destination');

    const ofKey = this.events.filter((event) => key !== null && event.key === key);
    if (key !== delivery.event.key || version !== ofKey.indexOf(delivery.event) + 1)
      broken(`arrived as ${key}@${version}`);
    for (const earlier of ofKey
      .slice(0, version - 1)
      .flatMap((event) => deliveries.get(event.n) ?? [])) {
      if (earlier.arrivals === 0 && !earlier.passable) broken(`overtook event ${earlier.event.n}`);
    }
    // One that later events may have passed is like a repeat, and must not outrank them.
    const { history } = delivery.event;
    if (
      delivery.arrivals === 0 &&
      !delivery.passable &&
      epochs.slice(0, history).some((earlier) => earlier >= epoch)
    )
      broken('has the epoch of an earlier history');
    for (const later of ofKey.slice(version).flatMap((event) => deliveries.get(event.n) ?? [])) {
      if (!restored && later.flagged && !later.excused && later.arrivals > 0 && later.epoch < epoch)
        broken(`outranks event ${later.event.n}`);
    }
    if (history === this.#history) epochs[history] = Math.max(epochs[history] ?? 0, epoch);
    delivery.epoch = Math.max(delivery.epoch, epoch);

    // A refill may begin at any time after a restore, and send more than was lost.
    if (delivery.closed && !restored) broken('was sent with no reset');
    delivery.missing = false;
    if (++delivery.arrivals > delivery.allowance && sideEffect)
      broken('was a side effect, and was repeated');
    delivery.confirmedAt = Math.max(delivery.confirmedAt, beganAt);
  }

  /**
   * How a destination's rows differ from where they must come to rest. `faultOf` says what its sink
   * does with an event at present.
   */
  unsettled(name, rows, faultOf) {
    const { deliveries, onFailure } = this.destinations.get(name);
    const problems = rows
      .filter(({ n }) => !deliveries.has(n))
      .map(({ n }) => `${name}: event ${n} has a row it should not`);
    const stoppedKeys = new Set();

    for (const {
      event,
      wantedAt,
      resetAt,
      confirmedAt,
      refusedAt,
      excused,
      missing,
    } of deliveries.values()) {
      const row = rows.find(({ n }) => n === event.n);
      const problem = (what) => problems.push(`${name}: event ${event.n} ${what}`);
      if (!row) problem('has no row');
      else if (row.processed) {
        if (confirmedAt < wantedAt && !excused)
          problem('is flagged, but did not arrive since it was last wanted');
        else if (missing && !excused) problem('is flagged, but its store has lost it');
      } else if (row.failed) {
        if (refusedAt < resetAt) problem('is failed, but was not refused since its last reset');
        if (onFailure === 'hold' && event.key !== null) stoppedKeys.add(event.key);
      } else if (faultOf(event.n) === 'error') {
        if (event.key !== null) stoppedKeys.add(event.key);
      } else if (!stoppedKeys.has(event.key)) problem('is owed, and nothing is in its way');
    }
    return problems;
  }

  /** Takes note of the rows that are flagged, and whether no relay was running then. */
  observe(name, rows, { closed }) {
    for (const { n, processed } of rows) {
      const delivery = this.destinations.get(name).deliveries.get(n);
      if (delivery && processed)
        Object.assign(delivery, { flagged: true, closed: delivery.closed || closed });
    }
  }
}
