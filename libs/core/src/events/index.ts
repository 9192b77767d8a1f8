export { CARRIED_METADATA } from './carried-metadata.js';
export { type Contract, defineEvent, type EventDefinition, type Upgrade } from './define-event.js';
export { byType } from './handler-lookup.js';
export {
  type Compilable,
  defineHandler,
  defineProjection,
  type Handler,
  type HandlerContext,
  type Projection,
  type ProjectionContext,
} from './handler.js';
export { type EventOptions, type NewEvent, validating, withOptions } from './new-event.js';
export { decodePayload, Mismatch } from './payload.js';
export {
  type EventOf,
  parseExactly,
  readEvent,
  readPayload,
  type ReceivedEvent,
} from './read-event.js';
export {
  endSpan,
  inSpan,
  inTraceOf,
  parentIn,
  sdkTracer,
  spanError,
  type SpanError,
  withTrace,
} from './tracing.js';
