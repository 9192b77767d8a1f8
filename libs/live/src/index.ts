export { type ListenOptions, Live, type LiveOptions } from './live.js';
export type { ListenerItem, Listener, MissedNotice } from './listener.js';
