export { CARRIED_METADATA } from './carried-metadata.js';
export { type Contract, defineEvent, type EventDefinition, type Upgrade } from './define-event.js';
export { byType } from './handler-lookup.js';
export * from './handler.js';
export { type EventOptions, type NewEvent, validating, withOptions } from './new-event.js';
export { decodePayload, Mismatch } from './payload.js';
export * from './read-event.js';
export * from './tracing.js';
