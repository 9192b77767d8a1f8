import { codeOf, describeError, pause, Trouble } from '#core';
import { type DueEvent, Interlude, Outage, type MarkStamp } from '#core/sink';
import type { Term } from '#store';
import { StoreRecord, type StoreState } from '#store/delivering';
import { isKind } from '../drain/retry.js';
import type { Route, Source } from '../source.js';
import { type Hold, Inspection } from './inspection.js';
import { replays } from './refill.js';
import { witnessesOf } from './token.js';

// The pause between two looks, in polls. It grows while a store stays idle and as it was.
const SHORTEST_PAUSE = 16;
const LONGEST_PAUSE = 64;
// A restart of the store is over sooner, and is not worth a report.
const FAILED_LOOKS_TO_REPORT = 3;
const LOOKS_WHILE_UNMARKED = 15;
const LOCK_TIMEOUT = '55P03';

/** A store's word that it has a batch. It holds once the source has counted it. */
export interface Receipt {
  readonly hold: Hold;
  readonly batch: number;
  counted?: boolean;
}

/** Leave to send one batch. */
export interface Permit {
  readonly stamp?: MarkStamp;
  /** Set when a sink with a mark confirms. */
  receipt?: Receipt;
}

/** Sees to it that a destination's flags speak of the store that is there now, busy or idle. */
export class Keeper {
  readonly #record: StoreRecord;
  readonly #inspection: Inspection | undefined;
  #hold: Hold | undefined;
  #inspecting: Promise<void> | undefined;
  /** How many batches the source is known to have counted. */
  #batches = 0;
  #stopped = false;
  /** The source says so, by the word of any relay. */
  #unreachable = false;
  #gap = false;
  #failedLooks = 0;
  #busy = false;
  #suspect = false;
  /** How many more looks it goes without a mark, which the sink may not keep. */
  #unmarkedFor = 0;
  #checkedMade: string | undefined;
  #surveyedEpoch = 0;

  constructor(
    private readonly source: Source,
    private readonly route: Route,
  ) {
    const { destination, sink } = route;
    const isStream = sink.marks !== undefined && !sink.keeps && !replays(sink);
    this.#record = new StoreRecord(source.work, destination, isStream);
    // A refill is a reset, which sends a side effect nothing. What a stream has lost is still reported.
    if (sink.marks && (isStream || !destination.sideEffect))
      this.#inspection = new Inspection(source, route, sink.marks, this.#record);
  }

  /** What the dispatcher's look found in the source. */
  polled(state: StoreState | undefined, askedAt: number): void {
    const {
      store = null,
      batches = 0,
      stopped = false,
      unreachable = false,
      gap = false,
    } = state ?? {};
    this.#gap = gap;
    this.#batches = Math.max(this.#batches, batches);
    this.#stopped = stopped;
    this.#unreachable = unreachable;
    // A look that began before the inspection ended may not have seen what that did.
    if (this.#hold && askedAt > this.#hold.since && store !== this.#hold.store) this.doubt();
  }

  /** The store is inspected before the next batch. */
  doubt(): void {
    this.#hold = undefined;
  }

  /** Gives nothing if these events cannot go now. Trouble with the store is an `Outage`. */
  async permit(
    term: Term,
    events: readonly DueEvent[],
    readAt = Infinity,
  ): Promise<Permit | undefined> {
    if (this.#marked && this.#hold?.term !== term.id) await this.#inspect();
    if (!this.#marked) return {};
    const hold = this.#hold;
    if (hold?.term !== term.id) return undefined;
    // A refill since that read may have made earlier events of these keys owed again.
    if (this.#record.isStream && readAt < hold.since) return undefined;

    const counted = (batch: number): void => void (permit.receipt = { hold, batch });
    const stamp = { token: hold.token, batches: this.#batches, ...witnessesOf(events), counted };
    const permit: Permit = { stamp };
    return permit;
  }

  /** Has the source count the receipts that are new. The events of one that does not count are sent again. */
  async count(receipts: readonly Receipt[]): Promise<void> {
    const fresh = [...new Set(receipts)].filter(({ counted }) => counted === undefined);
    for (const hold of new Set(fresh.map((receipt) => receipt.hold))) {
      const some = fresh.filter((receipt) => receipt.hold === hold);
      const batches = some.map(({ batch }) => batch);
      // If the answer is lost, asking again would look like a store that gives a number twice.
      for (const receipt of some) receipt.counted = false;
      const counts = await this.#record
        .count(this.source.gathering, hold.term, hold.store, batches)
        .catch((error: unknown) => {
          if (codeOf(error) === LOCK_TIMEOUT)
            for (const receipt of some) receipt.counted = undefined;
          throw error;
        });
      if (!counts) {
        this.doubt();
        continue;
      }
      for (const receipt of some) receipt.counted = true;
      this.#batches = Math.max(this.#batches, ...batches);
      this.#busy = true;
      if (this.#unreachable) await this.#record.noteUnreachable(null);
      this.#unreachable = false;
    }
  }

  /** Looks at the store now and then, until the relay stops. */
  async run(): Promise<void> {
    const { config, logger, stopping } = this.source;
    const { destination, sink } = this.route;
    if (!this.#inspection && sink.keeps !== 'mirror') return;
    const trouble = new Trouble(logger, 'warn', 'cannot check the store', {
      destination: destination.name,
    });
    for (let polls = 1; ;) {
      // At uneven times, so that many destinations do not all look at once.
      await pause(polls * config.pollMs * (1 - Math.random() / 4), stopping);
      if (stopping.aborted) return;
      const quiet = await this.#lookAndReport().catch((error: unknown) => {
        if (!stopping.aborted) trouble.report({ error: describeError(error, sink.secrets) });
      });
      polls = quiet ? Math.min(2 * polls, LONGEST_PAUSE) : SHORTEST_PAUSE;
    }
  }

  get #marked(): boolean {
    return this.#inspection !== undefined && this.#unmarkedFor === 0;
  }

  /** With nothing owed, no delivery's error would show that the store is gone. */
  async #lookAndReport(): Promise<boolean> {
    const quiet = await this.#look().catch(async (error: unknown) => {
      const isStores = isKind(error, 'Outage') && !(error instanceof Interlude);
      if (
        isStores &&
        !this.source.stopping.aborted &&
        ++this.#failedLooks >= FAILED_LOOKS_TO_REPORT
      )
        await this.#record.noteUnreachable(describeError(error, this.route.sink.secrets));
      throw error;
    });
    this.#failedLooks = 0;
    if (this.#unreachable) await this.#record.noteUnreachable(null);
    return quiet;
  }

  /** Returns whether the store was idle, and as it should be. */
  async #look(): Promise<boolean> {
    const term = this.source.term.current;
    const [hold, batches, busy, suspect] = [this.#hold, this.#batches, this.#busy, this.#suspect];
    this.#busy = this.#suspect = false;
    if (!term || this.#stopped) return false;
    if (this.#gap) await this.#record.narrowGap();
    if (hold?.term === term.id) {
      const madeAt = await this.#inspection?.madeAt(term);
      if (madeAt) await this.#verifyIfRemade(hold.store, madeAt);
    }

    if (!this.#inspection || !this.#marked) {
      this.#unmarkedFor = Math.max(0, this.#unmarkedFor - 1);
      await this.#survey(term);
    } else if (hold?.term !== term.id) {
      await this.#inspect();
    } else if (!busy) {
      // While it is busy, each batch checks the mark.
      const { mark } = await this.#inspection.read(term);
      if (mark?.token === hold.token && mark.batches >= batches && !mark.damaged) return true;
      // Only at the second look, so that a quick restore by hand is not met halfway.
      if (suspect) await this.#inspect();
      else this.#suspect = true;
    }
    return false;
  }

  /**
   * A table that was made anew while its mark stayed was either altered, or restored from a backup. Only its
   * rows tell which, so it is verified once, and repaired.
   */
  async #verifyIfRemade(store: string, madeAt: string): Promise<void> {
    const { admin, logger, stopping } = this.source;
    const made = `${store} ${madeAt}`;
    if (this.#checkedMade === made) return;
    const known = await this.#record.read();
    if (known.made !== made && known.made?.startsWith(store)) {
      // A repair removes what the source has lost, which nobody may have looked at yet.
      if (known.diverged) return;
      const destination = this.route.destination.name;
      const { redriven } = await admin.verify({ destination, repair: true }, { signal: stopping });
      if (redriven > 0) logger.warn({ destination, redriven }, 'replaced table is being repaired');
    }
    await this.#record.noteMade(made);
    this.#checkedMade = made;
  }

  /** A mirror without a mark cannot say what it took last, so it is verified once in each epoch. */
  async #survey({ id, epoch }: Term): Promise<void> {
    const { admin, stopping } = this.source;
    const { destination, sink } = this.route;
    if (sink.keeps !== 'mirror' || !sink.reader || epoch === this.#surveyedEpoch) return;
    // An epoch has the number of its first term.
    if (Number((await this.#record.read()).term) < epoch) {
      const { lost } = await admin.verify({ destination: destination.name }, { signal: stopping });
      if (lost > 0) await this.#record.noteLoss();
      await this.#record.noteTerm(id);
    }
    this.#surveyedEpoch = epoch;
  }

  #inspect(): Promise<void> {
    return (this.#inspecting ??= this.#runInspection().finally(
      () => (this.#inspecting = undefined),
    ));
  }

  async #runInspection(): Promise<void> {
    this.doubt();
    try {
      this.#hold = await this.#inspection?.run();
      this.#batches = this.#hold?.batches ?? 0;
    } catch (error) {
      if (!isKind(error, 'Unmarkable')) throw error;
      const { message } = error as Error;
      // Once there is a mark, a batch without one could be lost unnoticed.
      if (!(await this.#record.noteUnmarked(message))) throw new Outage(message);
      this.#unmarkedFor = LOOKS_WHILE_UNMARKED;
    }
  }
}
