/** The metadata that CloudEvents has an extension for. Its attribute is the name in lower case. */
export const CARRIED_METADATA = [
  'correlationId',
  'causationId',
  'traceparent',
  'tracestate',
] as const;
