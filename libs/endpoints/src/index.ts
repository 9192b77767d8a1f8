export type { DisabledReason, EndpointState, PageOptions } from '#store/reports';
export { Endpoints } from './endpoints.js';
export { endpointsOpenApi } from './openapi.js';
export { ENDPOINT_LIMITS } from './requests.js';
export type {
  EndpointAttempt,
  Endpoint,
  EndpointChanges,
  EndpointDelivery,
  EndpointRef,
  EndpointWithSecret,
  NewEndpoint,
  ItemPage,
  RateLimit,
  EndpointRetry,
} from './shapes.js';
