export { rebuildProjection } from './rebuild.js';
export { ProjectionSink } from './sink.js';
