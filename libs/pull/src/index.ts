export { Counter } from './counter.js';
export { PullSink } from './sink.js';
export { troubleOf } from './trouble.js';
