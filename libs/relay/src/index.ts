export type { DestinationOptions } from '#sinks/registry.js';
export { migrate, type MigrationReport } from './migrate.js';
export { defineConfig, type FerryboxOptions } from './options.js';
export { type Relay, startRelay } from './relay.js';
