export {
  DATA_LAYER_RULE,
  type DataLayer,
  execute,
  executeScript,
  flush,
  isDataLayer,
  savepoint,
  takesBinary,
  type Transaction,
  type TransactionOf,
} from './data-layers.js';
export type { PgTransaction } from './layers/pg.js';
export { type BatchOptions, checkEvent, Outbox, type OutboxOptions } from './outbox.js';
export { transaction, type TransactionOptions } from './transaction.js';
