export { type ListenOptions, Live, type LiveOptions } from './live.js';
export type { Heard, Listener, Missed } from './listener.js';
