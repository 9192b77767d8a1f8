export { type Cell, cellsOf, objectOf, ownTimeType } from './cells.js';
export {
  type Column,
  describeColumns,
  type Mapping,
  namesOf,
  recordSql,
  valuesSql,
} from './columns.js';
export { fromEvent } from './from-event.js';
export { judge, type Pair } from './judge.js';
export { AS_TEXT, eachOrError, type TextRow } from './server.js';
export { isOwnTime } from './times.js';
export { type Declared, DECLARED, isJson, resolveTypes, type ValueType } from './types.js';
export { Unfit } from './value.js';
