import type { Destination } from '#core/config/destination.js';
import { plainArray } from '#core/database/arrays.js';
import { only, type QueryOptions } from '#core/database/database.js';
import { isEncodingError, storable } from '#core/database/encoding.js';
import { describeError } from '#core/describe-error.js';
import type { Source } from '../source.js';
import type { Delivery, Outcome, Setback } from './delivery.js';
import type { Blockage } from './order.js';
import { type Row, toDelivery } from './row.js';

/** Which retries a read takes, by `retry_rank()`. */
const LAST_RANK = { 'never erred': 1, 'seldom erred': 2, all: 3 };

export interface ReadRequest {
  readonly lanes: readonly number[];
  /** By queue. */
  readonly starts: ReadonlyMap<number, number>;
  readonly rows: number;
  readonly historyRows: number;
  readonly retries: keyof typeof LAST_RANK;
  readonly bytes: number;
  /** Left out, with the rest of their keys. */
  readonly busy: readonly Delivery[];
}

const NOT_UTF8 =
  "The event holds bytes that the database's encoding cannot turn into UTF-8, so it cannot be sent. Skip it, and append a corrected one.";

type Unreadable = Pick<Delivery['event'], 'seq' | 'generation' | 'id' | 'type' | 'key'>;

const placeholdersFor = (values: readonly unknown[]): string =>
  values.map((_, index) => `$${index + 1}`).join(', ');

const seqsOf = (deliveries: readonly Delivery[]): string =>
  plainArray(deliveries.map(({ event }) => event.seq));

/** One destination's rows in `deliveries`, as one lease may use them. The SQL is in `db/`. */
export class Deliveries {
  readonly #continues: boolean;
  /** Failures that get another try when the destination next accepts an event. */
  readonly #unproven = new Map<string, Delivery['event']>();

  constructor(
    private readonly source: Source,
    private readonly destination: Destination,
    private readonly leaseId: string,
  ) {
    this.#continues = destination.onFailure === 'continue';
  }

  async read(request: ReadRequest): Promise<Delivery[]> {
    const { lanes, starts, rows, historyRows, retries, bytes, busy } = request;
    const busyKeys = plainArray(busy.map(({ keyId }) => keyId).filter((keyId) => keyId !== null));
    const term = this.source.term.current;
    if (!term) return [];
    const values = [
      term.id,
      lanes,
      [...starts.keys()],
      [...starts.values()],
      this.#continues,
      rows,
      historyRows,
      LAST_RANK[retries],
      bytes,
      busyKeys,
      seqsOf(busy.filter(({ keyId }) => keyId === null)),
    ];
    const readAt = performance.now();
    for (;;) {
      try {
        const found = await this.#call<Row>('read_deliveries', values, { rowMode: 'array' });
        return found.map((row) => toDelivery(row, term, readAt));
      } catch (error) {
        if (!isEncodingError(error) || !(await this.#failUnreadable(term.id, values))) throw error;
      }
    }
  }

  /** Repeats a read inside the server, and fails the deliveries that cannot leave it. False if there were none to fail. */
  async #failUnreadable(term: string, read: unknown[]): Promise<boolean> {
    const schema = `"${this.source.config.schema}"`;
    const values = [this.leaseId, this.destination.name, ...read];
    const found = await this.source.work.query<Unreadable>(
      `select seq, generation, id, ${schema}.legible(type) as type, ${schema}.legible(key) as key
       from ${schema}.read_deliveries(${placeholdersFor(values)}) r where not ${schema}.converts_to_utf8(r::text)`,
      values,
    );
    const setback = { attempts: 1, error: NOT_UTF8 };
    const locked = await this.#value<string[] | null>('record_errors', [
      term,
      JSON.stringify(
        found.map(({ seq, generation }) => ({ seq, generation, ...setback, outage: false })),
      ),
    ]);
    const failed = found.filter(({ seq }) => locked && !locked.includes(seq));
    for (const event of failed) this.#tellFailure(event, setback);
    return failed.length > 0;
  }

  /** Returns the outcomes that could not be recorded yet, because their rows were locked. */
  async record(outcomes: readonly Outcome[]): Promise<Outcome[]> {
    const left: Outcome[] = [];
    for (const term of new Set(outcomes.map(({ delivery }) => delivery.term.id))) {
      const some = outcomes.filter(({ delivery }) => delivery.term.id === term);
      const locked = new Set([
        ...(await this.#confirm(
          term,
          some.filter(({ setback }) => !setback),
        )),
        ...(await this.#recordErrors(
          term,
          some.filter(({ setback }) => setback),
        )),
      ]);
      for (const outcome of some) if (locked.has(outcome.delivery.event.seq)) left.push(outcome);
    }
    await this.#followUp(outcomes);
    return left;
  }

  /** It must not throw: the outcomes would be recorded twice. A later outcome brings it back here. */
  async #followUp(outcomes: readonly Outcome[]): Promise<void> {
    const { name } = this.destination;
    for (const { delivery, setback } of outcomes) {
      // Where the key has gone on without it, another try would arrive out of order.
      if (setback?.unproven && !this.#continues)
        this.#unproven.set(delivery.event.id, delivery.event);
    }
    try {
      if (outcomes.some(({ setback }) => setback?.stops))
        await this.#select('stop_destination', [name]);
      if (this.#unproven.size === 0 || outcomes.every(({ setback }) => setback)) return;
      const events = [...this.#unproven.values()];
      const lists = (['seq', 'id', 'generation'] as const).map((field) =>
        events.map((event) => event[field]),
      );
      await this.#select('try_again', [name, ...lists]);
      this.#unproven.clear();
    } catch (error) {
      this.source.logger.warn(
        { destination: name, error: describeError(error) },
        'cannot read or record deliveries',
      );
    }
  }

  async #confirm(term: string, outcomes: readonly Outcome[]): Promise<string[]> {
    if (outcomes.length === 0) return [];
    const confirmed = outcomes.map(({ delivery }) => delivery);
    return this.#value<string[]>('record_confirmations', [
      term,
      seqsOf(confirmed),
      plainArray(confirmed.map(({ event }) => event.id)),
      plainArray(confirmed.map((one) => (one.confirmed ? 'null' : one.event.generation))),
      plainArray(outcomes.map(({ receipt }) => receipt?.batch ?? 'null')),
    ]);
  }

  async #recordErrors(term: string, outcomes: readonly Outcome[]): Promise<string[]> {
    if (outcomes.length === 0) return [];
    const errors = outcomes.map(({ delivery: { event }, setback }) => ({
      ...setback,
      seq: event.seq,
      generation: event.generation,
      retry_ms: setback?.retryMs,
    }));
    for (const one of errors) one.error = await storable(this.source.work, one.error ?? '');
    const locked = await this.#value<string[] | null>('record_errors', [
      term,
      JSON.stringify(errors),
    ]);
    if (!locked) return [];
    this.#tellFailures(outcomes.filter(({ delivery }) => !locked.includes(delivery.event.seq)));
    return locked;
  }

  async recordCall(deliveries: readonly Delivery[], state: 'begins' | 'returned'): Promise<void> {
    await this.#select('record_call', [
      this.destination.name,
      seqsOf(deliveries),
      state === 'returned',
    ]);
  }

  async noteError({ event }: Delivery, error: string): Promise<void> {
    const message = await storable(this.source.work, error);
    await this.#select('note_error', [this.destination.name, event.seq, message]);
  }

  async bookCall(costMs: number, periodMs: number): Promise<{ booked: boolean; waitMs: number }> {
    const { booked, wait_ms } = only(
      await this.#select<{ booked: boolean; wait_ms: number }>('book_call', [
        this.destination.name,
        costMs,
        periodMs,
      ]),
    );
    return { booked, waitMs: wait_ms };
  }

  /** Makes the newest event of each re-driven key owed again. False if that has to be tried later. */
  async resetNewest(deliveries: readonly Delivery[]): Promise<boolean> {
    const again = deliveries.filter(({ event }) => event.generation > 0 && event.key !== null);
    if (again.length === 0) return true;
    const values = [this.destination.name, seqsOf(again)];
    return only(await this.#select<{ result: boolean }>('reset_newest', values)).result;
  }

  maySend(deliveries: readonly Delivery[]): Promise<boolean> {
    return this.#value('may_send', [deliveries[0]?.term.id, seqsOf(deliveries)]);
  }

  /** The queues of busy keys that are so long that a read cannot see past them. */
  async findCrowding(
    starts: ReadonlyMap<number, number>,
    busy: readonly Delivery[],
    moving: boolean,
  ): Promise<Blockage[]> {
    const keyed = busy.filter(({ keyId }) => keyId !== null);
    const found = await this.#call<{ blocker_seq: string; first_seq: string }>('find_crowding', [
      [...starts.keys()],
      [...starts.values()],
      keyed.map(({ keyId }) => keyId),
      seqsOf(keyed),
      moving,
    ]);
    return found.map((row) => ({ blockerSeq: row.blocker_seq, firstSeq: row.first_seq }));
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
  async free(): Promise<{ keys: number; lowestSeq: number }> {
    const { cleared, lowest_seq } = only(
      await this.#call<{ cleared: number; lowest_seq: string | null }>('free_deliveries', [
        this.#continues,
      ]),
    );
    return { keys: cleared, lowestSeq: Number(lowest_seq ?? Infinity) };
  }

  /** Only once they are recorded, so that a listener finds them in the source. */
  #tellFailures(outcomes: readonly Outcome[]): void {
    for (const { delivery, setback } of outcomes) {
      if (setback?.retryMs === null) this.#tellFailure(delivery.event, setback);
    }
  }

  #tellFailure(
    { id: eventId, type: eventType, key }: Pick<Delivery['event'], 'id' | 'type' | 'key'>,
    { attempts, error }: Pick<Setback, 'attempts' | 'error'>,
  ): void {
    const destination = this.destination.name;
    const failure = { destination, eventId, eventType, key, attempts, error };
    void this.source.telemetry.tell({ type: 'delivery.failed', ...failure });
  }

  #call<Result>(name: string, rest: unknown[], options?: QueryOptions): Promise<Result[]> {
    return this.#select(name, [this.leaseId, this.destination.name, ...rest], options);
  }

  #select<Result>(name: string, values: unknown[], options?: QueryOptions): Promise<Result[]> {
    return this.source.work.query<Result>(
      `select * from "${this.source.config.schema}".${name}(${placeholdersFor(values)}) as result`,
      values,
      options,
    );
  }

  async #value<Value>(name: string, rest: unknown[]): Promise<Value> {
    return only(await this.#call<{ result: Value }>(name, rest)).result;
  }
}
