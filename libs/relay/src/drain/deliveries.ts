import type { Destination } from '#core/config/destination.js';
import { only } from '#core/database/database.js';
import type { Source } from '../source.js';
import type { Delivery, Outcome } from './delivery.js';
import type { Blockage } from './order.js';

/** Which retries a read takes, by `retry_rank()`. */
const LAST_RANK = { 'never erred': 1, 'seldom erred': 2, all: 3 };

export interface ReadRequest {
  readonly lanes: readonly number[];
  readonly rows: number;
  readonly retries: keyof typeof LAST_RANK;
  readonly bytes: number;
  /** Left out, with the rest of their keys. */
  readonly busy: readonly Delivery[];
}

interface Row {
  seq: string;
  previous_seq: string | null;
  key_id: string | null;
  lane: number;
  generation: number;
  attempts: number;
  crashes: number;
  bytes: number;
  erred: boolean;
  confirmed: boolean;
  side_effect: boolean;
  id: string;
  type: string;
  schema_version: number;
  key: string | null;
  key_version: string | null;
  payload: string;
  metadata: string;
  tombstone: boolean;
  origin: string | null;
  occurred_at: string;
  recorded_at: string;
}

const seqsOf = (deliveries: readonly Delivery[]): string[] =>
  deliveries.map(({ event }) => event.seq);

/** One destination's rows in `deliveries`, as one lease may use them. The SQL is in `db/`. */
export class Deliveries {
  readonly #continues: boolean;

  constructor(
    private readonly source: Source,
    private readonly destination: Destination,
    private readonly leaseId: string,
  ) {
    this.#continues = destination.onFailure === 'continue';
  }

  async read({ lanes, rows, retries, bytes, busy }: ReadRequest): Promise<Delivery[]> {
    const busyKeys = [...new Set(busy.flatMap(({ keyId }) => keyId ?? []))];
    const found = await this.#call<Row>('read_deliveries', [
      lanes,
      this.#continues,
      rows,
      LAST_RANK[retries],
      bytes,
      busyKeys,
      seqsOf(busy),
    ]);
    return found.map(toDelivery);
  }

  /** Returns the outcomes that could not be recorded yet, because their rows were locked. */
  async record(outcomes: readonly Outcome[]): Promise<Outcome[]> {
    const confirmed = outcomes.filter(({ setback }) => !setback).map(({ delivery }) => delivery);
    const errors = outcomes.flatMap(
      ({
        delivery: {
          event: { seq, generation },
        },
        setback,
      }) => (setback ? { ...setback, seq, generation, retry_ms: setback.retryMs } : []),
    );
    const locked = new Set<string>();
    if (confirmed.length > 0) {
      const generations = confirmed.map((one) => (one.confirmed ? null : one.event.generation));
      const seqs = await this.#value<string[]>('record_confirmations', [
        seqsOf(confirmed),
        generations,
      ]);
      for (const seq of seqs) locked.add(seq);
    }
    if (errors.length > 0) {
      const seqs = await this.#value<string[]>('record_errors', [JSON.stringify(errors)]);
      for (const seq of seqs) locked.add(seq);
    }
    return outcomes.filter(({ delivery }) => locked.has(delivery.event.seq));
  }

  async recordCall(deliveries: readonly Delivery[], state: 'begins' | 'returned'): Promise<void> {
    await this.#select('record_call', [
      this.destination.name,
      seqsOf(deliveries),
      state === 'returned',
    ]);
  }

  async noteError({ event }: Delivery, error: string): Promise<void> {
    await this.#select('note_error', [this.destination.name, event.seq, error]);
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

  maySend(deliveries: readonly Delivery[]): Promise<boolean> {
    return this.#value('may_send', [seqsOf(deliveries)]);
  }

  /** The queues of busy keys that are so long that a read cannot see past them. */
  async findCrowding(busy: readonly Delivery[]): Promise<Blockage[]> {
    const keyed = busy.filter(({ keyId }) => keyId !== null);
    const found = await this.#call<{ blocker_seq: string; first_seq: string }>('find_crowding', [
      [...new Set(keyed.map(({ lane }) => lane))],
      keyed.map(({ keyId }) => keyId),
      seqsOf(keyed),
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

  /** Returns for how many keys it freed what was held. */
  free(): Promise<number> {
    return this.#value('free_deliveries', [this.#continues]);
  }

  #call<Result>(name: string, rest: unknown[]): Promise<Result[]> {
    return this.#select(name, [this.leaseId, this.destination.name, ...rest]);
  }

  #select<Result>(name: string, values: unknown[]): Promise<Result[]> {
    const placeholders = values.map((_, index) => `$${index + 1}`).join(', ');
    return this.source.work.query<Result>(
      `select * from "${this.source.config.schema}".${name}(${placeholders}) as result`,
      values,
    );
  }

  async #value<Value>(name: string, rest: unknown[]): Promise<Value> {
    return only(await this.#call<{ result: Value }>(name, rest)).result;
  }
}

function toDelivery(row: Row): Delivery {
  return {
    previousSeq: row.previous_seq,
    keyId: row.key_id,
    lane: row.lane,
    attempts: row.attempts,
    crashes: row.crashes,
    bytes: row.bytes,
    erred: row.erred,
    confirmed: row.confirmed,
    sideEffect: row.side_effect,
    event: Object.freeze({
      seq: row.seq,
      id: row.id,
      type: row.type,
      schemaVersion: row.schema_version,
      key: row.key,
      keyVersion: row.key_version,
      payloadJson: row.payload,
      metadataJson: row.metadata,
      tombstone: row.tombstone,
      origin: row.origin,
      occurredAt: row.occurred_at,
      recordedAt: row.recorded_at,
      attempt: row.attempts + 1,
      generation: row.generation,
    }),
  };
}
