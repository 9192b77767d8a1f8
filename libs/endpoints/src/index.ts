export type { DisabledReason, EndpointState } from '#store/reports';
export { Endpoints } from './endpoints.js';
export { endpointsOpenApi } from './openapi.js';
export { ENDPOINT_LIMITS } from './requests.js';
export type {
  Attempt,
  Endpoint,
  EndpointChanges,
  EndpointDelivery,
  EndpointRef,
  EndpointWithSecret,
  NewEndpoint,
  Page,
  Paging,
  RateLimit,
  Retry,
} from './shapes.js';
