import { inspect } from 'node:util';
import {
  MongoExpiredSessionError,
  MongoNetworkError,
  MongoNotConnectedError,
  MongoServerClosedError,
  MongoServerError,
  MongoSystemError,
  MongoTopologyClosedError,
  MongoWriteConcernError,
} from 'mongodb';
import { Outage, Refusal } from '#core/sink';

// A duplicate in a unique index is left to be retried: another key's event can mend it.
const REFUSED = new Set([
  121, // the collection's validator
  ...[15, 10334, 17419, 17420], // too deep or too large
  ...[52, 55], // a field's name
  ...[171, 16755, 16766, 17261, 17262], // a value that an index of the collection cannot take
]);

const OUT_OF_ORDER = new Set([
  ...[13, 18, 391, 8000], // rights, and a quota of Atlas
  ...[6, 7, 89, 133, 9001], // a router cannot reach a shard
  ...[91, 189, 10107, 11600, 11602, 13435, 13436], // shutting down, or not the primary
  ...[20, 73, 166, 371], // read-only, a bad name, a view, writes are blocked
  ...[79, 100], // the write concern cannot be met
  14031, // the disk is full
]);

const UNREACHABLE = [
  // Its client was closed under it.
  MongoExpiredSessionError,
  MongoNetworkError,
  MongoNotConnectedError,
  MongoServerClosedError,
  MongoSystemError,
  MongoTopologyClosedError,
];

const SHORT = { depth: 6, breakLength: Infinity, compact: true, maxStringLength: 40 };

export function isDuplicateId(error: unknown): boolean {
  if (!(error instanceof MongoServerError) || error.code !== 11000) return false;
  return Object.keys((error.keyPattern as object | undefined) ?? { _id: 1 }).join() === '_id';
}

export function isChangedId(error: unknown): boolean {
  return error instanceof MongoServerError && error.code === 66;
}

/** Tells an event that the collection will never take from a server that takes none. */
export function classify(error: unknown): unknown {
  const code = error instanceof MongoServerError ? Number(error.code) : 0;
  if (
    error instanceof MongoWriteConcernError ||
    OUT_OF_ORDER.has(code) ||
    // By name, as older drivers lack this class.
    (error as Error | undefined)?.name === 'MongoClientClosedError' ||
    UNREACHABLE.some((kind) => error instanceof kind)
  ) {
    return new Outage((error as Error).message, { cause: error });
  }
  if (!REFUSED.has(code)) return error;
  const { message, errInfo } = error as MongoServerError;
  const details = errInfo?.details ? ` ${inspect(errInfo.details, SHORT)}` : '';
  return new Refusal(
    `The collection does not take this event. Change its validator or indexes, and re-drive the event: ${message}${details}`,
    { cause: error },
  );
}
