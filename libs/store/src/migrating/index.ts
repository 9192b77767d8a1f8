export { type Appended, appendImports, type Differing } from './append-first.js';
export {
  type Capture,
  type CaptureChunk,
  describeCaptures,
  findCapture,
  findTable,
  installCapture,
  lookAtCaptures,
  notePassError,
  takeChunk,
  tendCapture,
  type Tended,
  uninstallCapture,
} from './captures.js';
export { Checkpoint, type Place } from './checkpoint.js';
export { KeyHistory } from './history.js';
export {
  IdMapRows,
  type LinkedRecord,
  type MappedRecord,
  type Owner,
  type Side,
} from './id-map.js';
