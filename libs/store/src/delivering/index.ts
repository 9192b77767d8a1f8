export * from './deliveries.js';
export { type OwedKey, readOwedEvents, readOwedKeys, resendErased } from './fitting.js';
export { type BatchState, ProjectionSource, type RebuildProgress } from './projections.js';
export { noteRefillError, pendingRefill, resetForRefill } from './refills.js';
export * from './relays.js';
export type { Delivery } from './row.js';
export { beginRun, endRun, type FinishedRun, readFinishedRuns } from './schedules.js';
export { type Known, StoreRecord } from './stores.js';
export { addJob, findWork, grantJobQueue, type Work } from './work.js';
