import type { Term } from '#core/term.js';
import type { Delivery } from './delivery.js';

const ORDINARY = {
  attempts: 0,
  crashes: 0,
  sideEffect: false,
  retry: false,
  erred: false,
  confirmed: false,
  awaitsHistory: false,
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
