export { CHECK_NAMES, type CheckName, type DoctorReport, examine } from '../doctor/examine.js';
export { readAudit } from './audit.js';
export { type BulkRequest, checkBulkRequest } from './bulk.js';
export { audited, chunked, LOCK_TIMEOUT, type Operator, PATIENT } from './chunks.js';
export { isReadableAs, jsonIn, needsDelivery, STATES } from './conditions.js';
export { groupFailures, readDeliveries } from './deliveries.js';
export {
  countEventsOf,
  eraseEventsOf,
  hasDiverged,
  type Holder,
  isLiveFor,
  lastGone,
  readHolders,
  resampleStatistics,
  sendNewerAgain,
} from './erase.js';
export { readEventsOfKey, searchEvents } from './events.js';
export { awaitWriters, type ExportRow, readExportStart, readForExport } from './export.js';
export { type FlagChange, setFlags } from './flags.js';
export { endBackOff, type Owed, readAllEvents, readOwed } from './for-tests.js';
export { type Loaded, loadLines, tryLine } from './load.js';
export * from './operations.js';
export { setPaused } from './pause.js';
export { readPayloads } from './payloads.js';
export type { Progress, RunOptions } from './progress.js';
export { pruneEvents, type PruneReport } from './prune.js';
export { noteRestored, type RestoredReport } from './restored.js';
export { countRelays, retire, type RetireReport } from './retire.js';
export { readPart, Selection } from './selection.js';
export { addDeliveries } from './send.js';
export { readStanding } from './standing.js';
export { type Expected, type ExpectedChunk, readExpected } from '../verifying/expected.js';
export { type History, readHistory, recordVerification } from '../verifying/history.js';
export { type Recheck, recheck } from '../verifying/recheck.js';
export { type Redrive, redriver } from '../verifying/repair.js';
export { countOrNull, findStrays, type Stray } from '../verifying/strays.js';
