export {
  type Blockage,
  type DeliveryError,
  LeasedDeliveries,
  type ReadRequest,
} from './deliveries.js';
export { type OwedKey, readOwedEvents, readOwedKeys, resendErased } from './fitting.js';
export { type BatchState, ProjectionSource, type RebuildProgress } from './projections.js';
export { noteRefillError, pendingRefill, resetForRefill } from './refills.js';
export { followClock, removeRelay, reportRelay, type Tally } from './relays.js';
export type { Delivery } from './row.js';
export {
  beginRun,
  endRun,
  type FinishedRun,
  readFinishedRuns,
  renewRun,
  type ScheduledRun,
} from './schedules.js';
export { type Known, StoreRecord } from './stores.js';
export { addJob, endLease, findWork, grantJobQueue, renewLease, type Work } from './work.js';
