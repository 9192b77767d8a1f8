export { blocked, classify, type Rejection, type Target, Unrouted } from './classify.js';
export { type Flaw, flawOf } from './queue.js';
