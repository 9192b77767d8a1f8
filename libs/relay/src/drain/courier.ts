import { setTimeout as sleep } from 'node:timers/promises';
import { describeError, Trouble, withDeadline } from '#core';
import { type DueEvent, Refusal, type WriteContext } from '#core/sink';
import type { Term } from '#store';
import { type Delivery, type LeasedDeliveries, resendOvertaken } from '#store/delivering';
import type { Share } from '../lease.js';
import { type Route, type Source, timeoutOf } from '../source.js';
import type { Keeper, Permit, Receipt } from '../stores/keeper.js';
import { Meter } from '../telemetry/meter.js';
import { traced } from '../telemetry/spans.js';
import { CallSize } from './call-size.js';
import { MAX_CRASHES, watchingForCrashes } from './crash-watch.js';
import { type Outcome, threadOf } from './delivery.js';
import { Doubts } from './doubts.js';
import type { Fitter } from './fitter.js';
import type { LastLook } from './last-look.js';
import { largestBatch, waitForRoom } from './rate-limit.js';
import { decide, isKind, isMarked } from './retry.js';
import type { Shaper } from './shaper.js';
import { Verdicts } from './verdicts.js';

const UNSENT_PAUSE_MS = 100;
const SLOW_SEARCH_MS = 1000;

/** A confirmation, unless it is one of the other two. */
type Result = { readonly receipt?: Receipt } | 'unsent' | { readonly error: unknown };

export interface Errand {
  readonly parcel: readonly Delivery[];
  /** How many deliveries that have erred may share a call. */
  readonly retrySize: number;
  /** Asked before every call. */
  readonly wanted: () => boolean;
  readonly report: (outcomes: readonly Outcome[]) => void;
}

/** Takes parcels to one sink, a call at a time, and finds out which event an error is about. */
export class Courier {
  readonly batchSize: number;
  readonly #timeoutMs: number;
  readonly #size: CallSize;
  readonly #slowBatches: Trouble;
  readonly #meter: Meter;
  readonly #doubts = new Doubts();

  constructor(
    private readonly source: Source,
    private readonly route: Route,
    private readonly keeper: Keeper,
    private readonly shaper: Shaper,
    private readonly fitter: Fitter | undefined,
    private readonly deliveries: LeasedDeliveries,
    private readonly lastLook: LastLook,
    private readonly share: Share,
    private readonly onSourceError: (error: unknown) => void,
  ) {
    const { destination, sink } = route;
    this.batchSize = Math.min(
      sink.batchSize,
      destination.batchSize ?? Infinity,
      largestBatch(destination.rateLimit),
      10_000,
    );
    this.#timeoutMs = timeoutOf(route);
    this.#size = new CallSize(this.#timeoutMs);
    this.#meter = new Meter(source, destination.name);
    this.#slowBatches = new Trouble(source.logger, 'warn', 'batch will be retried in halves', {
      destination: destination.name,
    });
  }

  /** A delivery for which nothing is reported was not sent, and stays owed as it was. */
  async run({ parcel, retrySize, report, ...errand }: Errand): Promise<void> {
    const current = (): boolean =>
      errand.wanted() && parcel[0]?.term.id === this.source.term.current?.id;
    const verdicts = this.shaper.applies(parcel[0]?.revision)
      ? await this.#judge(parcel, current)
      : Verdicts.NONE;
    if (!verdicts) return;
    const wanted = (): boolean => current() && verdicts.ruleId === this.shaper.ruleId;
    const toSend: Delivery[] = [];
    for (const delivery of parcel) {
      if (verdicts.needsCall(delivery, this.route.sink)) toSend.push(delivery);
      else report([{ delivery, verdict: verdicts.of(delivery), uncalled: true }]);
    }
    const calls = splitIntoCalls(toSend, verdicts, this.batchSize, retrySize);
    const stopped = new Set<string>();

    for (let next = calls.shift(); next && wanted(); next = calls.shift()) {
      const call = next.filter((delivery) => !stopped.has(threadOf(delivery)));
      if (call.length > this.#size.most) calls.unshift(call.splice(this.#size.most));
      const [first] = call;
      if (!first) continue;
      const startedAt = performance.now();
      const { witness } = this.#doubts;
      const result = await this.#attemptToFit(call, verdicts, wanted);

      if (result === 'unsent') return;
      if (!('error' in result)) {
        const { receipt } = result;
        report(call.map((one) => ({ delivery: one, receipt, verdict: verdicts.of(one) })));
      } else if (call.length > 1 && !isKind(result.error, 'Outage')) {
        const half = Math.ceil(call.length / 2);
        calls.unshift(call.slice(0, half), call.slice(half));
        if (performance.now() - startedAt > SLOW_SEARCH_MS)
          await this.#showDelay(call, result.error);
      } else {
        // One row stands for an outage, so that resetting or skipping it ends the pause.
        report([this.#setback(first, result.error, witness)]);
        if (isKind(result.error, 'Outage')) return;
        stopped.add(threadOf(first));
      }
    }
  }

  /** Gives nothing if the rule could not be read. */
  async #judge(parcel: readonly Delivery[], wanted: () => boolean): Promise<Verdicts | undefined> {
    const open = parcel.filter(({ confirmed, crashes }) => !confirmed && crashes < MAX_CRASHES);
    try {
      if (!wanted()) return undefined;
      const rule = await this.shaper.ruleFor(parcel[0] as Delivery);
      const verdicts = new Verdicts(rule.id, this.deliveries.name);
      const { filter, transform, contracts } = this.route.destination;
      if (filter ?? transform ?? contracts) {
        // The user's code can end the process, as a sink can.
        for (const some of splitIntoCalls(open, verdicts, Infinity, Infinity))
          await watchingForCrashes(this.deliveries, this.share, some, () =>
            verdicts.add(rule, some),
          );
      } else await verdicts.add(rule, open);
      return verdicts;
    } catch (error) {
      if (!wanted()) return undefined;
      this.onSourceError(error);
      return sleep(UNSENT_PAUSE_MS, undefined);
    }
  }

  /** Once the fitter has put the call's keys into the store, the call itself passes as a repeat. */
  async #attemptToFit(
    call: readonly Delivery[],
    verdicts: Verdicts,
    wanted: () => boolean,
  ): Promise<Result> {
    const result = await this.#attempt(call, verdicts, wanted);
    const misfit = result !== 'unsent' && 'error' in result && isKind(result.error, 'Misfit');
    if (!misfit || !this.fitter) return result;
    const error = await this.fitter.fit(this.route, call, result.error, wanted);
    return error ? { error } : this.#attempt(call, verdicts, wanted);
  }

  async #attempt(
    call: readonly Delivery[],
    verdicts: Verdicts,
    wanted: () => boolean,
  ): Promise<Result> {
    if (call[0]?.confirmed) return {};
    if ((call[0]?.crashes ?? 0) >= MAX_CRASHES) {
      const why = `The relay's process ended ${MAX_CRASHES} times in a row while this event was being delivered. The event may cause the crash, for example by using up memory. Fix the cause and re-drive the event, or skip it.`;
      return { error: new Refusal(why) };
    }
    const failure = verdicts.errorOf(call[0] as Delivery);
    if (failure) return failure;
    const events = call.map((delivery) => (verdicts.of(delivery) ?? delivery).event);
    const result = await this.#send(call, events, verdicts.ruleId, wanted).catch(
      (error: unknown): Result => {
        if (!wanted()) return 'unsent';
        if (isKind(error, 'Outage')) return { error };
        this.onSourceError(error);
        return 'unsent';
      },
    );
    // The next read may bring the same rows, so a locked row or a failing source must not spin it.
    if (result === 'unsent' && wanted()) await sleep(UNSENT_PAUSE_MS);
    return result;
  }

  /** Rejects only if the source does, or with an `Outage` if the store cannot be inspected. */
  async #send(
    call: readonly Delivery[],
    events: readonly DueEvent[],
    rule: number,
    wanted: () => boolean,
  ): Promise<Result> {
    const { rateLimit } = this.route.destination;
    if (rateLimit) await waitForRoom(this.deliveries, rateLimit, call.length, wanted);
    const { term } = call[0] as Delivery;
    const readAt = call.reduce((first, one) => Math.min(first, one.readAt), Infinity);
    const permit = await this.keeper.permit(term, events, readAt);
    if (!permit) return 'unsent';
    if (this.route.sink.lastWins && !(await this.deliveries.resetNewest(call))) return 'unsent';

    const send = async (): Promise<Result> => {
      if (call[0]?.sideEffect && !(await this.lastLook.allows(call))) return 'unsent';
      const beganAt = performance.now();
      const failure = wanted() ? await this.#write(events, rule, term, permit, wanted) : 'unsent';
      if (failure) return failure;
      this.#meter.confirmed(call);
      this.#doubts.accepted(call, beganAt, performance.now());
      return { receipt: permit.receipt };
    };
    // A call that only waits ends no process, and is under way in every crash.
    return this.route.sink.waits
      ? send()
      : watchingForCrashes(this.deliveries, this.share, call, send);
  }

  /** Ends at the deadline even if the sink ignores its signal. Gives nothing if the sink confirmed. */
  async #write(
    events: readonly DueEvent[],
    rule: number,
    { outboxId }: Term,
    { stamp }: Permit,
    wanted: () => boolean,
  ): Promise<Result | undefined> {
    const { overdue } = this.source;
    const timeoutMs = this.#timeoutMs;
    const startedAt = performance.now();

    try {
      const { name: destination, firstName, shared } = this.route.destination;
      const context = {
        destination,
        firstName,
        outboxId,
        outbox: this.source.config.outbox,
        timeoutMs,
        ...(shared && { shared }),
        ...(stamp && { stamp }),
        ...(this.route.sink.waits && { wanted }),
      };
      await traced(this.route, events, (some) =>
        withDeadline(timeoutMs, overdue, (signal) =>
          this.#call(some, rule, { ...context, signal }),
        ),
      );
      return undefined;
    } catch (error) {
      if (isKind(error, 'Unanswered')) return 'unsent';
      if (!isKind(error, 'StoreChanged')) return overdue.aborted ? 'unsent' : { error };
      this.keeper.doubt();
      return 'unsent';
    } finally {
      this.#meter.called(performance.now() - startedAt);
      this.#size.took(events.length, performance.now() - startedAt);
    }
  }

  /** A call that outlasts its deadline or the lease can be overtaken by an erasure or a new rule. */
  async #call(events: readonly DueEvent[], rule: number, context: WriteContext): Promise<void> {
    const { route } = this;
    const { lease } = this.share;
    const { term } = lease;
    try {
      await route.sink.write(events, context);
    } finally {
      if (route.sink.keeps && (context.signal.aborted || !lease.valid || lease.term !== term))
        resendOvertaken(this.source.work, context.destination, events, rule).catch(
          this.onSourceError,
        );
    }
  }

  /** Halving a batch that times out takes minutes, and the reason should not wait for that. */
  async #showDelay(call: readonly Delivery[], cause: unknown): Promise<void> {
    const error = describeError(cause, this.route.sink.secrets);
    this.#slowBatches.report({ events: call.length, error });
    if (call[0]) await this.deliveries.noteError(call[0], error).catch(() => undefined);
  }

  #setback(delivery: Delivery, cause: unknown, witness: number): Outcome {
    const { destination, sink } = this.route;
    const verdict =
      isMarked(cause, 'presumed') && this.#doubts.refused(delivery, witness, performance.now());
    const setback = {
      ...decide(verdict === 'retry' ? null : cause, delivery.attempts, destination, Math.random()),
      error: describeError(cause, sink.secrets),
      stops: isMarked(cause, 'gone'),
      unproven:
        verdict === 'unproven' && delivery.attempts + 1 < (destination.maxAttempts ?? Infinity),
    };
    this.#meter.erred(setback);
    return { delivery, setback };
  }
}

/** Keeps the order, and keeps retries apart. A delivery that needs special care gets a call of its own. */
function splitIntoCalls(
  parcel: readonly Delivery[],
  verdicts: Verdicts,
  batchSize: number,
  retrySize: number,
): Delivery[][] {
  const calls: Delivery[][] = [];
  let open: Delivery[] | undefined;
  for (const delivery of parcel) {
    const { erred, confirmed, crashes } = delivery;
    const alone = confirmed || crashes > 0 || verdicts.errorOf(delivery) !== undefined;
    const size = erred ? Math.min(batchSize, retrySize) : batchSize;
    if (alone || open?.[0]?.erred !== erred || open.length === size) calls.push((open = []));
    open.push(delivery);
    if (alone) open = undefined;
  }
  return calls;
}
