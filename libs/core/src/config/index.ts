export * from './config.js';
export * from './database-url.js';
export {
  COMMON_OPTIONS,
  type CommonDestinationOptions,
  type Destination,
  DESTINATION_NAME,
  DESTINATION_NAME_RULE,
  invalidDestination,
  milliseconds,
  PLACE_OPTIONS,
} from './destination.js';
export type { LifecycleEvent, LifecycleListener } from './lifecycle.js';
export { type CheckedEntry, listOutboxes, type OutboxEntry } from './outboxes.js';
export {
  type Directory,
  inOutbox,
  lookUp,
  optionsOfOutbox,
  PerOutbox,
  refuseName,
  withDestinations,
} from './per-outbox.js';
export type { CandidateEvent } from './rule.js';
export { duration, DURATION_RULE, durationMs } from './schedule.js';
export * from './setting.js';
export { overlap, takes } from './type-patterns.js';
export { POOL_PARAMETERS, unknownParameter } from './url-parameters.js';
export { signatureOf, webhookKeys, webhookSecrets } from './webhook-secret.js';
