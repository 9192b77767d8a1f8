export { type ConformanceCase, sinkConformance } from './conformance/index.js';
export type { Copy, SinkFixture, SinkSubject } from './conformance/subject.js';
