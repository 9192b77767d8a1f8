export type { LifecycleEvent, LifecycleListener, OutboxEntry } from '#core/config';
export type { DestinationOptions } from '#options';
export type { Checks } from './http/probes.js';
export {
  migrate,
  type MigrateOptions,
  type MigrateReport,
  type OutboxMigration,
} from './migrate.js';
export { defineConfig, type FerryboxOptions } from './options.js';
export type { RebuildProgress } from '#store/delivering';
export { rebuild } from './rebuild.js';
export { type Relay, startRelay } from './relay.js';
export { METRICS_CONTENT_TYPE } from './telemetry/metrics.js';
