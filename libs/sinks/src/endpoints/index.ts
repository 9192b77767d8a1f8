export { HEADER_VALUE, headerNameProblem } from '../webhook/options.js';
export { Caller, CONCURRENCY, createSink, TIMEOUT_MS } from './caller.js';
export { Keyring } from './keyring.js';
