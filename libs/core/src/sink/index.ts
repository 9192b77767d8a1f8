export type * from './endpoints.js';
export { type Claim, type Mark, type Marks, type Stamp, StoreChanged, Unmarkable } from './mark.js';
export { isNewer, newestByKey, otherOutbox } from './mirror.js';
export * from './sink.js';
