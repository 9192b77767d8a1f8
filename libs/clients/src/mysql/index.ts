export { connectionOptions } from './address.js';
export { runBulk } from './bulk.js';
export { isUnsetSql, KEEP, type Past, type Row, rowsFor } from './cells.js';
export { classify, errnoOf, isDenied } from './classify.js';
export { checkEngine, type Column, describeTable, type Mapping, type Table } from './describe.js';
export {
  type ForeignKey,
  foreignKeysIn,
  isOfMirror,
  joinSql,
  type Place,
  qualify,
  type Related,
  sqlNameOf,
  unchecked,
} from './foreign-keys.js';
export {
  CONDITIONS_AT_ONCE,
  type Key,
  matchOf,
  nameOf,
  parameterFor,
  runOnRows,
  selectRows,
  selectSql,
  textSql,
} from './matching.js';
export { Collision, putRows, refuseChangedValues, removeRows, upsertInto } from './rows.js';
export { Session, type Value } from './session.js';
export {
  createTable,
  isMissingTable,
  KEY_TYPE,
  quoteName,
  quoteTable,
  splitTable,
  unlessMissing,
} from './table.js';
export { converter, speller, unlessRefused } from './types/convert.js';
export { exactSql, judgeOf } from './types/same-value.js';
export { readClock } from './types/times.js';
export { familyOf, misfit, sizeOf } from './types/type.js';
export { readerFor, textReader } from './values.js';
