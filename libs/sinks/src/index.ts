export { sourceOf, sourceOption, toCloudEvent } from './cloud-event.js';
export {
  endpointsOptions,
  type EndpointsOptions,
  type EndpointsSettings,
} from './endpoints/options.js';
export { handlerSink } from './handler.js';
export { BUILT_IN, type BuiltIn, type BuiltInOptions } from './registry.js';
