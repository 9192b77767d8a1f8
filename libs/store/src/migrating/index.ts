export { type Appended, appendImports, type Differing } from './append-first.js';
export * from './captures.js';
export { Checkpoint, type Place } from './checkpoint.js';
export * from './feeds.js';
export { KeyHistory } from './history.js';
export * from './id-map.js';
