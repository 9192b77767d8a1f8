export type { Setting } from './config/setting.js';
export { type ErrorCode, FerryboxError } from './errors.js';
export {
  type Contract,
  defineEvent,
  type EventDefinition,
  type Upgrade,
} from './events/define-event.js';
export {
  defineHandler,
  defineProjection,
  type Handler,
  type HandlerContext,
  type Projection,
  type ProjectionContext,
} from './events/handler.js';
export type { EventOptions, NewEvent } from './events/new-event.js';
export type { EventOf, ReceivedEvent } from './events/read-event.js';
export { LIMITS } from './limits.js';
export type { Logger } from './logger.js';
export { type Claim, type Mark, type Marks, type Stamp, StoreChanged, Unmarkable } from './mark.js';
export { migrationSql } from './schema/migrations.js';
export {
  type Difference,
  type DueEvent,
  type Joint,
  type Keeps,
  Misfit,
  Outage,
  Refusal,
  RetryLater,
  type RowPage,
  type Share,
  type Sink,
  type StoredEvent,
  type StoredRow,
  type StoreReader,
  type TraceHeaders,
  type WriteContext,
} from './sink.js';
export type { Transaction } from './writer/data-layers.js';
export { type BatchOptions, Outbox, type OutboxOptions } from './writer/outbox.js';
export { transaction, type TransactionOptions } from './writer/transaction.js';
