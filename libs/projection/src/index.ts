export { ProjectionSink } from './sink.js';
