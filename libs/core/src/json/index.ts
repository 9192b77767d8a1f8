export { contains } from './contains.js';
export { parseForEditing, rawDigits, type RawNumber } from './editing.js';
export { EventValues } from './event-values.js';
export * from './exact-numbers.js';
export { withTrueLiterals } from './literals.js';
export { membersOf, objectOf, partsOf, textOf } from './parts.js';
export { withRawJson } from './raw.js';
export { isPlainObject, toJson, Unstorable } from './to-json.js';
