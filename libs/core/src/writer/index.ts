export { joinTransaction, type Transaction } from './data-layers.js';
export { type DriverTransaction, execute, type PgTransaction } from './executor.js';
export { type BatchOptions, checkEvent, Outbox, type OutboxOptions } from './outbox.js';
export { serverError } from './server-error.js';
export { transaction, type TransactionOptions } from './transaction.js';
