export { CARRIED_METADATA } from './carried-metadata.js';
export { type Contract, defineEvent, type EventDefinition, type Upgrade } from './define-event.js';
export { byType } from './handler-lookup.js';
export * from './handler.js';
export { type EventOptions, type NewEvent, validating, withOptions } from './new-event.js';
export { decodePayload, Mismatch, valueAt } from './payload.js';
export * from './read-event.js';
export { type InputOf, isZod, type OutputOf, type StandardSchema, validate } from './schema.js';
export * from './tracing.js';
