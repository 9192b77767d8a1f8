export { catalogueOf } from './catalogue.js';
export { type Change, compare } from './compare.js';
export { describeAll, type Described } from './describe.js';
export { type StoredReport, tryStored } from './stored.js';
