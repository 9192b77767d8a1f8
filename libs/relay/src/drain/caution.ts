import type { Delivery } from '#store/delivering';
import { isHistory, type Outcome } from './delivery.js';

/** After this many errors in a row, what is owed is tried at a walk, and new events go past it. */
const ERRORS_IN_A_ROW = 50;
const WALK_ROWS = 25;
const WALK_MS = 100;
/** With nothing accepted for this long as well, the destination counts as down. */
const DOWN_AFTER_MS = 5000;
/** The same if the last event got through while others erred, which shows that the errors are their own. */
const CHOOSY_DOWN_AFTER_MS = 120_000;
/** While it is down, a type that has not erred is still tried at once, until this many have. */
const MOST_TYPES = 50;
/** Between two probes of one kind, from all relays together. */
const PROBE_MS = 750;
const LONGEST_PROBE_MS = 4000;

/** As `retry_rank()` has it. */
const SELDOM = 3;
// Events that have often erred share a ration. One that gets through earns tries for more.
const OFTEN_PER_SECOND = 20;
const OFTEN_AT_ONCE = 100;
const EARNED = 4;

const FIRST_RETRIES = 64;
const RETRIES_ALONE = 8;
/** After it was down, the errors were most likely not the events' own. */
const RETRIES_AFTER_DOWN = 250;
const LANES = 16;

/** What a read takes. `arrivals` are the live events from `from` on. */
export interface Plan {
  readonly takes: 'all' | 'backlog' | 'arrivals' | 'newest' | 'new type' | 'oldest' | 'retry';
  readonly rows: number;
  /** By rank. */
  readonly retryRows: readonly number[];
  readonly from?: number;
  /** It begins at the last ready event that has none of these types. */
  readonly unlike?: readonly string[];
}

const NO_RETRIES = [0, 0, 0, 0];

/** Keeps errors from becoming load, on either side, and from delaying the events that would get through. */
export class Caution {
  #errors = 0;
  #waryAt: number | undefined;
  #acceptedAt = -Infinity;
  #choosy = false;
  readonly #erringTypes = new Set<string>();
  #mayHaveNewType = true;
  #lastArrival = Infinity;
  /** While it is wary, the first seq that came after the events that err. */
  #arrivalsFrom = Infinity;
  #arrivalErrors = 0;
  #readAt: Partial<Record<Plan['takes'], number>> = {};
  #ration = { tries: OFTEN_AT_ONCE, at: 0 };
  #retriesAccepted = 0;

  /** With `maxAttempts` the errors end by themselves, and when the user said. */
  constructor(private readonly limited: boolean) {}

  get wary(): boolean {
    return this.#waryAt !== undefined;
  }

  /** How many retries may share a call. One that errs again is then found by halving. */
  get retriesTogether(): number {
    return this.#retriesAccepted < RETRIES_ALONE ? 1 : this.#retriesAccepted;
  }

  arrived(seq: number): void {
    this.#lastArrival = seq;
    this.#mayHaveNewType = true;
    if (this.#arrivalsFrom === Infinity) this.#arrivalsFrom = seq;
  }

  /** Returns true if what was read before should not be sent. */
  count({ delivery, setback }: Outcome, now: number): boolean {
    if (!setback) {
      this.#accepted(delivery, now);
      return false;
    }
    if (setback.outage || setback.retryMs === null) return false;
    if (delivery.erred) this.#retriesAccepted = 0;
    if (hasOftenErred(delivery)) this.#ration.tries = Math.min(this.#ration.tries, OFTEN_AT_ONCE);
    if (this.limited) return false;
    if (this.#erringTypes.size < MOST_TYPES) this.#erringTypes.add(delivery.event.type);

    if (this.#isArrival(delivery)) {
      if (++this.#arrivalErrors < ERRORS_IN_A_ROW) return false;
    } else if (++this.#errors < ERRORS_IN_A_ROW || this.wary) return false;
    this.#waryAt ??= now;
    this.#arrivalErrors = 0;
    this.#arrivalsFrom =
      this.#lastArrival > Number(delivery.event.seq) ? this.#lastArrival : Infinity;
    return true;
  }

  /** The reads that are due, for a relay with this many of the lanes. `againAt` is when one more will be. */
  plan(now: number, lanes: number): { plans: Plan[]; againAt: number } {
    const share = lanes / LANES;
    const retryRows = this.#retryRows(now, share);
    if (this.#waryAt === undefined)
      return { plans: [{ takes: 'all', rows: Infinity, retryRows }], againAt: Infinity };

    const probeMs = Math.min(PROBE_MS / share, LONGEST_PROBE_MS);
    // Only events that get through have anything to gain from a slow search.
    const walkMs = this.#choosy || now - this.#acceptedAt < DOWN_AFTER_MS ? WALK_MS / share : 0;
    const from = this.#arrivalsFrom;
    const all: [Plan, pauseMs: number][] = this.#isDown(now)
      ? [
          [{ takes: 'newest', rows: 1, retryRows: NO_RETRIES, unlike: [] }, probeMs],
          [{ takes: 'oldest', rows: 1, retryRows: NO_RETRIES }, probeMs],
          [{ takes: 'retry', rows: 1, retryRows: [1, 1, 1, 1] }, probeMs],
        ]
      : [
          [{ takes: 'arrivals', rows: Infinity, retryRows: NO_RETRIES, from }, 0],
          [{ takes: 'backlog', rows: WALK_ROWS, retryRows }, walkMs],
        ];
    if (this.#isDown(now) && this.#mayHaveNewType && this.#erringTypes.size < MOST_TYPES) {
      const unlike = [...this.#erringTypes];
      all.unshift([{ takes: 'new type', rows: 1, retryRows: NO_RETRIES, unlike }, WALK_MS]);
    }
    const plans: Plan[] = [];
    let againAt = Infinity;
    for (const [plan, pauseMs] of all) {
      const dueAt = (this.#readAt[plan.takes] ?? -Infinity) + pauseMs;
      if (dueAt > now) againAt = Math.min(againAt, dueAt);
      else if (plan.from !== Infinity) plans.push(plan);
    }
    if (plans[0]?.takes === 'new type') this.#mayHaveNewType = false;
    return { plans, againAt };
  }

  /** Told what each read brought. */
  read({ takes }: Plan, batch: readonly Delivery[], now: number): void {
    this.#ration.tries -= batch.filter(hasOftenErred).length;
    if (batch.length > 0 || takes === 'backlog' || takes === 'new type') this.#readAt[takes] = now;
    if (batch.length > 0 && takes === 'new type') this.#mayHaveNewType = true;
    if (batch.length === 0 && takes === 'backlog' && now - this.#acceptedAt < DOWN_AFTER_MS)
      this.#calm();
  }

  #retryRows(now: number, share: number): number[] {
    const { tries, at } = this.#ration;
    const grown = tries + ((now - at) / 1000) * OFTEN_PER_SECOND * share;
    this.#ration = { tries: Math.max(tries, Math.min(grown, OFTEN_AT_ONCE)), at: now };
    const most = Math.max(FIRST_RETRIES, EARNED * this.#retriesAccepted);
    const often = this.limited ? most : Math.max(0, Math.floor(this.#ration.tries));
    return [Infinity, Infinity, most, Math.min(most, often)];
  }

  #accepted(delivery: Delivery, now: number): void {
    if (delivery.erred) this.#retriesAccepted++;
    if (hasOftenErred(delivery)) this.#ration.tries += EARNED;
    const down = this.#isDown(now);
    if (down) this.#retriesAccepted = RETRIES_AFTER_DOWN;
    this.#choosy = this.wary;
    if (this.#isArrival(delivery) && !down) this.#arrivalErrors = 0;
    else this.#calm();
    this.#acceptedAt = now;
  }

  #calm(): void {
    this.#errors = 0;
    this.#waryAt = undefined;
    if (this.#erringTypes.size > 0) this.#erringTypes.clear();
    this.#mayHaveNewType = true;
  }

  #isDown(now: number): boolean {
    if (this.#choosy && now - this.#acceptedAt < CHOOSY_DOWN_AFTER_MS) return false;
    return now - Math.max(this.#waryAt ?? now, this.#acceptedAt) >= DOWN_AFTER_MS;
  }

  #isArrival({ retry, queue, event }: Delivery): boolean {
    return this.wary && !retry && !isHistory(queue) && Number(event.seq) >= this.#arrivalsFrom;
  }
}

const hasOftenErred = ({ erred, attempts }: Delivery): boolean => erred && attempts > SELDOM;
