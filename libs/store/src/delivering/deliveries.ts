import { sql } from 'kysely';
import { isEncodingError, plainArray, storable } from '#clients/postgres';
import type { Destination, LifecycleEvent } from '#core/config';
import type { DueEvent, LeftOut } from '#core/sink';
import type { OutboxStore } from '../session.js';
import type { Term } from '../term.js';
import type { Gathering, Line } from './gathering.js';
import { type Delivery, identitiesOf, type Row, toDelivery } from './row.js';

/** After more rows than this, a read has a statement of its own, so that the small ones do not wait for it. So has such a recording. */
const GATHERED_ROWS = 100;
const FEW_BUSY_ROWS = 8;

export interface ReadRequest {
  readonly lanes: readonly number[];
  /** By queue. */
  readonly starts: ReadonlyMap<number, number>;
  readonly rows: number;
  readonly historyRows: number;
  /** The most retries of each `retry_rank()`. */
  readonly retryRows: readonly number[];
  readonly bytes: number;
  /** Left out, with the rest of their keys. */
  readonly busy: readonly Delivery[];
}

const NOT_UTF8 =
  "The event holds bytes that the database's encoding cannot turn into UTF-8, so it cannot be sent. Skip it, and append a corrected one.";

type Named = Pick<DueEvent, 'seq' | 'generation' | 'id' | 'type' | 'key'>;

const seqsOf = (deliveries: readonly Delivery[]): string =>
  plainArray(deliveries.map(({ event }) => event.seq));

/** The deliveries of a key from `firstSeq` on must wait for `blockerSeq`. */
export interface Blockage {
  readonly blockerSeq: string;
  readonly firstSeq: string;
}

export interface Confirmation {
  readonly delivery: Delivery;
  /** From a store that keeps a mark. */
  readonly receipt?: { readonly batch: number };
  /** For a destination that has a rule. */
  readonly verdict?: { readonly rule: number; readonly leftOut: LeftOut | null };
}

/** What to record for a delivery that was not confirmed. */
export interface DeliveryError {
  readonly attempts: number;
  readonly error: string;
  /** Null fails the delivery. */
  readonly retryMs: number | null;
  /** The whole destination waits for this retry. */
  readonly outage: boolean;
}

/** One destination's rows in `deliveries`, as one lease may use them. The SQL is in `db/functions`. */
export class LeasedDeliveries {
  readonly #name: string;
  readonly #continues: boolean;
  #lastRows = 0;

  constructor(
    private readonly outbox: OutboxStore,
    private readonly gathering: Gathering,
    { name, onFailure }: Destination,
    private readonly leaseId: string,
    /** Told of a failure once that is recorded, so that a listener finds it in the source. */
    private readonly tell: (event: LifecycleEvent) => unknown,
  ) {
    this.#name = name;
    this.#continues = onFailure === 'continue';
  }

  get name(): string {
    return this.#name;
  }

  async read(term: Term, request: ReadRequest): Promise<Delivery[]> {
    const { lanes, starts, rows, historyRows, retryRows, bytes, busy } = request;
    const values = [
      this.leaseId,
      this.#name,
      term.id,
      plainArray(lanes),
      plainArray([...starts.keys()]),
      plainArray([...starts.values()]),
      this.#continues,
      rows,
      historyRows,
      plainArray(retryRows),
      bytes,
      plainArray(busy.map(({ keyId }) => keyId).filter((keyId) => keyId !== null)),
      seqsOf(busy.filter(({ keyId }) => keyId === null)),
    ];
    const readAt = performance.now();
    for (;;) {
      try {
        const found =
          this.#lastRows > GATHERED_ROWS
            ? await this.outbox.call<Row>('read_deliveries', values, { rowMode: 'array' })
            : ((await this.gathering.reads.call(this.#name, values)) as Row[]);
        this.#lastRows = found.length;
        return found.map((row) => toDelivery(row, term, readAt));
      } catch (error) {
        if (!isEncodingError(error) || !(await this.#failUnreadable(term.id, values))) throw error;
      }
    }
  }

  /** Repeats a read inside the server, and fails the deliveries that cannot leave it. False if there were none to fail. */
  async #failUnreadable(term: string, read: unknown[]): Promise<boolean> {
    const found = await this.outbox.rows(
      sql<Named>`select seq, generation, id, @schema@.legible(type) as type, @schema@.legible(key) as key
        from @schema@.read_deliveries(${sql.join(read)}) r where not @schema@.converts_to_utf8(r::text)`,
    );
    const error = { attempts: 1, error: NOT_UTF8, retryMs: null, outage: false };
    const locked = await this.recordErrors(
      term,
      found.map((event) => [event, error]),
    );
    return locked !== null && locked.length < found.length;
  }

  /** Sets the flags, and returns the seqs whose rows were locked. */
  async confirm(term: string, confirmations: readonly Confirmation[]): Promise<string[]> {
    if (confirmations.length === 0) return [];
    const all = confirmations.map(({ delivery }) => delivery);
    const ruled = confirmations.some(({ verdict }) => verdict) ? confirmations : [];
    const values = [
      term,
      seqsOf(all),
      plainArray(all.map(({ event }) => event.id)),
      plainArray(all.map((one) => (one.confirmed ? 'null' : one.event.generation))),
      plainArray(confirmations.map(({ receipt }) => receipt?.batch ?? 'null')),
      plainArray(ruled.map(({ verdict }) => verdict?.rule || 'null')),
      plainArray(ruled.map(({ verdict }) => verdict?.leftOut ?? 'null')),
    ];
    return all.length > GATHERED_ROWS
      ? this.#value('record_confirmations', values)
      : this.#gathered(this.gathering.confirmations, values);
  }

  /** Returns the seqs whose rows were locked, or null if the lease or the term is over. */
  async recordErrors(
    term: string,
    all: readonly (readonly [Named, DeliveryError])[],
  ): Promise<string[] | null> {
    if (all.length === 0) return [];
    const errors = [];
    for (const [{ seq, generation }, { attempts, error, retryMs, outage }] of all) {
      const message = await storable(this.outbox.db, error);
      errors.push({ seq, generation, attempts, error: message, retry_ms: retryMs, outage });
    }
    const locked = await this.#gathered<string[] | null>(this.gathering.errors, [
      term,
      JSON.stringify(errors),
    ]);
    const destination = this.#name;
    for (const [{ seq, id: eventId, type: eventType, key }, { retryMs, attempts, error }] of all)
      if (retryMs === null && locked?.includes(seq) === false)
        this.tell({
          type: 'delivery.failed',
          destination,
          eventId,
          eventType,
          key,
          attempts,
          error,
        });
    return locked;
  }

  /** Pauses the destination, at its own request. */
  async stop(): Promise<void> {
    await this.outbox.call('stop_destination', [this.#name]);
  }

  /** Gives failed deliveries another try, unless they were reset or skipped since. */
  async tryAgain(events: readonly DueEvent[]): Promise<void> {
    await this.outbox.call('try_again', [this.#name, ...identitiesOf(events)]);
  }

  async recordCall(deliveries: readonly Delivery[], state: 'begins' | 'returned'): Promise<void> {
    await this.#gathered(this.gathering.watchedCalls, [seqsOf(deliveries), state === 'returned']);
  }

  async noteError({ event }: Delivery, error: string): Promise<void> {
    const message = await storable(this.outbox.db, error);
    await this.outbox.call('note_error', [this.#name, event.seq, message]);
  }

  bookCall(costMs: number, periodMs: number): Promise<{ booked: boolean; wait_ms: number }> {
    return this.outbox.row('book_call', [this.#name, costMs, periodMs]);
  }

  /** Makes the newest event of each re-driven key owed again. False if that has to be tried later. */
  async resetNewest(deliveries: readonly Delivery[]): Promise<boolean> {
    const again = deliveries.filter(({ event }) => event.generation > 0 && event.key !== null);
    return (
      again.length === 0 || this.outbox.value<boolean>('reset_newest', [this.#name, seqsOf(again)])
    );
  }

  /** Puts an end to cancelling these. Returns the seqs of those for which it came first. */
  begin(deliveries: readonly Delivery[]): Promise<string[]> {
    return this.outbox.value('begin_scheduled', [deliveries[0]?.term.id, seqsOf(deliveries)]);
  }

  /** The seqs of those that may. */
  maySend(deliveries: readonly Delivery[]): Promise<string[]> {
    return this.#gathered(this.gathering.lastLooks, [deliveries[0]?.term.id, seqsOf(deliveries)]);
  }

  /** How far away the source is, as the quickest of the recent last looks shows. */
  get roundTripMs(): number {
    return this.gathering.lastLooks.quickestMs;
  }

  /** The seq of the newest ready delivery in these queues, whose type is none of `unlike`. */
  lastReady(queues: readonly number[], unlike: readonly string[]): Promise<string | null> {
    return this.outbox.value('last_ready', [this.#name, queues, unlike]);
  }

  /** The queues of busy keys that are so long that a read cannot see past them. */
  async findCrowding(
    starts: ReadonlyMap<number, number>,
    busy: readonly Delivery[],
    moving: boolean,
  ): Promise<Blockage[]> {
    const keyed = busy.filter(({ keyId }) => keyId !== null);
    const values = [
      this.leaseId,
      this.#name,
      [...starts.keys()],
      [...starts.values()],
      keyed.map(({ keyId }) => keyId),
      seqsOf(keyed),
      moving,
    ];
    // A source that is behind makes every destination ask at once, which must not add to its load.
    const found = (
      busy.length > FEW_BUSY_ROWS
        ? await this.outbox.call('find_crowding', values, { rowMode: 'array' })
        : await this.gathering.crowdings.call(this.#name, values)
    ) as [string, string][];
    return found.map(([blockerSeq, firstSeq]) => ({ blockerSeq, firstSeq }));
  }

  /** Returns how many rows it marked as held. */
  hold(blockages: readonly Blockage[]): Promise<number> {
    return this.#value('hold_deliveries', [
      blockages.map(({ blockerSeq }) => blockerSeq),
      blockages.map(({ firstSeq }) => firstSeq),
    ]);
  }

  /** Returns how many it put off. */
  putOff(deliveries: readonly Delivery[]): Promise<number> {
    return this.#value('put_off', [seqsOf(deliveries)]);
  }

  /** Returns for how many keys it freed what was held, and from which seq on. */
  free(): Promise<{ cleared: number; lowest_seq: string | null }> {
    return this.outbox.row('free_deliveries', [this.leaseId, this.#name, this.#continues]);
  }

  #gathered<Value>(line: Line, rest: unknown[]): Promise<Value> {
    return line.value(this.#name, [this.leaseId, this.#name, ...rest]);
  }

  #value<Value>(name: string, rest: unknown[]): Promise<Value> {
    return this.outbox.value(name, [this.leaseId, this.#name, ...rest]);
  }
}
