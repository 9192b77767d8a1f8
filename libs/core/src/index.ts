export { Alarm } from './alarm.js';
export { askedMs, type Backoff, backoffMs, pause } from './backoff.js';
export { cutBySize } from './cut-by-size.js';
export { offTheClock, untilAborted, withDeadline, within } from './deadline.js';
export { derivedId } from './derived-id.js';
export { describeError, printable } from './describe-error.js';
export { driverError } from './driver-error.js';
export {
  codeOf,
  type ErrorCode,
  FerryboxError,
  invalidRequest,
  isMissingObject,
  NOT_PERMITTED,
  outdatedSchema,
} from './errors.js';
export { hasMethod, isA } from './is-a.js';
export { LIMITS, STORABLE_TEXT, UUID } from './limits.js';
export { type Logger, ofOutbox } from './logger.js';
export { parseRequest } from './parse-request.js';
export { formatIssues, formatPath, type Path, quote } from './path.js';
export { RELAY_HANDLE, type RelayHandle } from './relay-handle.js';
export * from './schema-name.js';
export { Trouble } from './trouble.js';
export { Turnstile } from './turnstile.js';
