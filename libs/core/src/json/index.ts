export { EventValues } from './event-values.js';
export * from './exact-numbers.js';
export { membersOf, partsOf, textOf } from './parts.js';
export { withRawJson } from './raw.js';
export { isPlainObject, toJson, Unstorable } from './to-json.js';
