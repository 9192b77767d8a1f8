export { type Appended, assertAppended, assertNotAppended, eventsOf } from './assert-appended.js';
export { assertIdempotent } from './assert-idempotent.js';
export { type ConformanceCase, sinkConformance } from './conformance/index.js';
export type {
  StoreCondition,
  Copy,
  SinkFixture,
  SinkSubject,
  TypedFixture,
} from './conformance/subject.js';
export { deliverAll, type DeliverOptions } from './deliver-all.js';
export { MemoryOutbox } from './memory-outbox.js';
export { readOutbox } from './read-outbox.js';
