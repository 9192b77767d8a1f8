export { handlerSink } from './handler.js';
export { BUILT_IN, type BuiltIn, type BuiltInOptions } from './registry.js';
