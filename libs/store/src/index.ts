export { runBackfills } from './destinations/backfill.js';
export { registerDestinations, type Registration } from './destinations/register.js';
export * from './destinations/registered.js';
export * from './live.js';
export { openStore, OutboxStore, Session, shareStore } from './session.js';
export { measureLag, type Period, readActivity, readCaptures, readStatus } from './status.js';
export { IS_COPY, leaveTemplate, openTerm, type Term } from './term.js';
export { effectOfRule } from './destinations/changes.js';
export { differingOptions, findUnknownPaths, useRule, withSentKeys } from './destinations/rules.js';
