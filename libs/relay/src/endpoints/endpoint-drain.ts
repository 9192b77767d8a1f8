import { describeError, type Trouble } from '#core';
import type { Destination } from '#core/config';
import {
  type DueEvent,
  type EndpointCaller,
  type EndpointLine,
  Interlude,
  type SealedEndpoint,
  Unanswered,
  type WriteContext,
} from '#core/sink';
import type { Delivery, Due } from '#store/delivering';
import { type DueEndpoint, EndpointDeliveries, type EndpointRecords } from '#store/endpoints';
import { Drain, type Shared } from '../drain/drain.js';
import type { OutcomeLog } from '../drain/outcome-log.js';
import type { Shaper } from '../drain/shaper.js';
import { type Lease, Share } from '../lease.js';
import { type Route, type Source, timeoutOf } from '../source.js';
import type { Keeper } from '../stores/keeper.js';

/** The call has its own deadline. This much more is for logging it. */
const LOGGING_MS = 15_000;
/** A sweep sees a call that hangs as work. If each sweep had such a drain read again, hundreds of them would load the source. */
const REMINDER_MS = 2000;

/** What the endpoints of one destination have in common. */
export interface Family extends Shared {
  readonly source: Source;
  /** Aborted when a stopping relay waits no longer for the calls. Their drains still record what was confirmed. */
  readonly cutOff: AbortSignal;
  readonly route: Route;
  readonly caller: EndpointCaller;
  readonly keeper: Keeper;
  readonly shaper: Shaper;
  readonly lease: Lease;
  readonly records: EndpointRecords;
  readonly log: OutcomeLog;
  readonly trouble: Trouble;
}

/** An ordinary drain for one endpoint, which lasts while that has work and stays as it is. */
export class EndpointDrain {
  readonly openedAt: number = performance.now();
  /** When it was last told of work. */
  activeAt: number = this.openedAt;
  /** It is stopping, and may leave work behind. */
  unfinished = false;

  readonly #drain: Drain;
  readonly #stopping = new AbortController();
  /** When each call that is under way began. */
  readonly #calls = new Map<DueEvent, number>();
  #line: EndpointLine | undefined;
  #confirms = false;
  #told = { seen: '', at: 0 };

  /** `name` is the endpoint's name in `deliveries`. */
  constructor(
    private readonly family: Family,
    readonly name: string,
    readonly lane: number,
    readonly endpoint: SealedEndpoint,
  ) {
    const { source, route, keeper, shaper, lease, log, budget, stir } = family;
    // It keeps the destination's name, under which it is shaped, measured and logged.
    const destination = {
      ...route.destination,
      ...limitsOf(route, endpoint),
      timeoutMs: timeoutOf(route) + LOGGING_MS,
    };
    const deliveries = new EndpointDeliveries(
      (some) => this.#lastLook(some),
      source.work,
      source.gathering,
      { ...destination, name },
      lease.id,
      (event) => source.telemetry.tell(event),
    );
    const share = new Share(lease, () => undefined);
    share.update({ share: 1, lanes: [lane], afterCrash: false }, false);
    const write = ([event]: readonly DueEvent[], context: WriteContext): Promise<void> =>
      this.#write(event as DueEvent, context);

    // Hundreds may hang at once, so none is read ahead for until it has confirmed something.
    const rows = (): number => (this.#confirms ? Infinity : (destination.concurrency ?? 1));

    this.#drain = new Drain(
      { ...source, stopping: this.#stopping.signal },
      { destination, sink: { batchSize: 1, write } },
      keeper,
      shaper,
      undefined,
      { lease, budget, stir, lent: { share, deliveries, log, rows } },
    );
  }

  get stopping(): boolean {
    return this.#stopping.signal.aborted;
  }

  get idle(): boolean {
    return this.#drain.idle;
  }

  get error(): string | undefined {
    return this.#drain.error;
  }

  /** When the oldest call that is under way began. */
  get callingSince(): number {
    return this.#calls.values().next().value ?? Infinity;
  }

  /** Ends after `stop()`, once its calls have been recorded. */
  async run(): Promise<void> {
    const queues: Due['queues'] = [0, 1].map((history) => [2 * this.lane + history, 0]);
    const anything = { queues, retry_ms: 0, to_free: false, to_pass: false, stopped: false };
    this.#drain.looked({ ...anything, destination: this.name, open: true }, true, true);
    await this.#drain.run();
    this.#line?.close();
  }

  arrived(queue: number, seq: number): void {
    this.#stirred();
    this.#drain.arrived(queue, seq);
  }

  /** Takes what a sweep saw. Returns whether there should be more. */
  swept(due: DueEndpoint | undefined, rung: boolean): boolean {
    // While it waits for its rate limit, no last look would tell it of a change.
    if (due && due.revision !== this.endpoint.revision) this.stop();
    if (due) this.#stirred();
    const seen = JSON.stringify([due?.queues, (due?.retry_ms ?? 1) <= 0, due?.to_free]);
    const now = performance.now();
    if (seen === this.#told.seen && now - this.#told.at < REMINDER_MS && !this.idle) return true;
    this.#told = { seen, at: now };
    return this.#drain.looked(due, true, rung);
  }

  stop(): void {
    this.unfinished ||= !this.idle;
    this.#stopping.abort();
  }

  #stirred(): void {
    this.activeAt = performance.now();
    this.unfinished ||= this.stopping;
  }

  async #lastLook(some: readonly Delivery[]): Promise<string[]> {
    const { records, lease } = this.family;
    const allowed = await records.maySend(lease.id, this.name, this.endpoint.revision, some);
    if (!allowed) this.stop();
    return allowed ?? [];
  }

  async #write(event: DueEvent, { outboxId }: WriteContext): Promise<void> {
    const { records, trouble, cutOff, source, route } = this.family;
    const line = (this.#line ??= this.#connect());
    this.#calls.set(event, performance.now());
    const result = await line
      .call(event, outboxId, cutOff)
      .catch(() => Promise.reject(new Unanswered()))
      .finally(() => this.#calls.delete(event));

    this.#confirms = result.error === null;

    // A confirmation must count even if it cannot be logged, or the event would be sent twice.
    const reason = await records
      .record(this.name, this.endpoint.revision, event, result)
      .catch((error: unknown) => trouble.report({ error: describeError(error) }));
    if (result.error === null) return;
    if (reason) {
      const { tenant, id: endpointId } = this.endpoint;
      const about = { destination: route.destination.name, endpointId, tenant, reason };
      source.logger.info({ ...about, error: result.error }, 'endpoint disabled');
    }
    // By these words, owed_to_endpoints() tells a customer's errors from those that an operator can mend.
    throw new Error(`At the endpoint: ${result.error}`);
  }

  #connect(): EndpointLine {
    try {
      return this.family.caller.open(this.endpoint, timeoutOf(this.family.route));
    } catch (error) {
      // A missing key is the operator's to mend, and must not count against the endpoint.
      throw new Interlude(describeError(error));
    }
  }
}

/** Of the destination's limits and the endpoint's own, the stricter ones. */
function limitsOf(
  { destination, sink }: Route,
  own: SealedEndpoint,
): Pick<Destination, 'concurrency' | 'rateLimit'> {
  const most = destination.concurrency ?? sink.concurrency ?? 1;
  const [rateLimit] = [destination.rateLimit, own.rateLimit]
    .flatMap((limit) => limit ?? [])
    .sort((one, other) => one.events / one.perMs - other.events / other.perMs);
  return { concurrency: Math.min(most, own.concurrency ?? most), rateLimit };
}
