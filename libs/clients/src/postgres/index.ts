export { plainArray, textArray } from './arrays.js';
export { classify, classifyWrite, isMissingTable } from './classify.js';
export {
  type CallOptions,
  Database,
  type Listening,
  only,
  type Query,
  type QueryOptions,
  Unreachable,
} from './database.js';
export { isEncodingError, storable } from './encoding.js';
export { type Check, checkSource, down, UP } from './health.js';
export { openPool, type OwnedPool } from './pool.js';
export { dropGoneRowKeys, keepOutOfStatistics, resample } from './statistics.js';
export { createTable, quoteTable } from './table.js';
