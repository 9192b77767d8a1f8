import type { IncomingMessage, ServerResponse } from 'node:http';

/** Express extends Node's request and response, and Fastify wraps them. */
export type FrameworkRequest = IncomingMessage | { raw: IncomingMessage; body?: unknown };
export type FrameworkResponse = ServerResponse | { raw: ServerResponse; hijack(): void };

/** Takes the exchange over from the framework. */
export function takeOver(
  request: FrameworkRequest,
  response: FrameworkResponse,
): [IncomingMessage, ServerResponse] {
  if ('hijack' in response) response.hijack();
  return [
    'raw' in request ? Object.assign(request.raw, { body: request.body }) : request,
    'raw' in response ? response.raw : response,
  ];
}
