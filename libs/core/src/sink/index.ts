export type * from './endpoints.js';
export {
  type MarkClaim,
  type StoreMark,
  type StoreMarks,
  type MarkStamp,
  StoreChanged,
  Unmarkable,
} from './mark.js';
export { isNewer, newestByKey, otherOutbox } from './mirror.js';
export * from './sink.js';
