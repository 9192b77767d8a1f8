import type { DueEvent, LeftOut } from '#core/sink';
import type { Term } from '../term.js';

/** An owed delivery, as it was when it was read. */
export interface Delivery {
  readonly event: DueEvent;
  /** In which it was read. In any other, its seq may be another event's. */
  readonly term: Term;
  /** When that read began, by `performance.now()`. */
  readonly readAt: number;
  /** The owed delivery before this one in its key. */
  readonly previousSeq: string | null;
  /** A backfill may yet insert an earlier delivery of its key. */
  readonly awaitsHistory: boolean;
  readonly keyId: string | null;
  /** As `queue_of()` numbers them. */
  readonly queue: number;
  readonly attempts: number;
  readonly crashes: number;
  readonly bytes: number;
  /** It came due at a time, and not by its place in its queue. */
  readonly retry: boolean;
  /** It is being retried after an error of its own, as opposed to an outage. */
  readonly erred: boolean;
  /** The destination has confirmed it to a relay that had lost its lease. Only the flag is missing. */
  readonly confirmed: boolean;
  /** It has a cancel key, so it must be begun before it is sent. */
  readonly cancellable: boolean;
  /** As stored for the destination, which wins over this relay's configuration. */
  readonly sideEffect: boolean;
  /** Of the destination's rule, or 0 if it has never had one. */
  readonly revision: number;
  /** What turned the event down the last time. */
  readonly leftOut: LeftOut | null;
}

const ORDINARY = {
  attempts: 0,
  crashes: 0,
  sideEffect: false,
  retry: false,
  erred: false,
  confirmed: false,
  awaitsHistory: false,
  cancellable: false,
  revision: 0,
  leftOut: null as LeftOut | null,
};

/** A row of `read_deliveries()`. By position, as pg builds arrays much faster than objects. */
export type Row = [
  seq: string,
  previousSeq: string | null,
  keyId: string | null,
  queue: number,
  generation: number,
  bytes: number,
  state: typeof ORDINARY | null,
  id: string,
  type: string,
  schemaVersion: number,
  key: string | null,
  keyVersion: string | null,
  payload: string,
  metadata: string,
  tombstone: boolean,
  origin: string | null,
  occurredAt: string,
  recordedAt: string,
  epoch: number | null,
];

/** The lists by which a function is told which events are meant, and of which generation. */
export const identitiesOf = (events: readonly DueEvent[]): unknown[][] =>
  (['seq', 'id', 'generation'] as const).map((field) => events.map((event) => event[field]));

export function toDelivery(row: Row, term: Term, readAt: number): Delivery {
  const state = row[6] ?? ORDINARY;
  return {
    term,
    readAt,
    previousSeq: row[1],
    keyId: row[2],
    queue: row[3],
    bytes: row[5],
    attempts: state.attempts,
    crashes: state.crashes,
    sideEffect: state.sideEffect,
    retry: state.retry,
    erred: state.erred,
    confirmed: state.confirmed,
    awaitsHistory: state.awaitsHistory,
    cancellable: state.cancellable,
    revision: state.revision,
    leftOut: state.leftOut,
    event: Object.freeze({
      seq: row[0],
      id: row[7],
      type: row[8],
      schemaVersion: row[9],
      key: row[10],
      keyVersion: row[11],
      payloadJson: row[12],
      metadataJson: row[13],
      tombstone: row[14],
      origin: row[15],
      occurredAt: row[16],
      recordedAt: row[17],
      attempt: state.attempts + 1,
      generation: row[4],
      ...(row[18] !== null && { epoch: row[18] }),
    }),
  };
}
