import { z } from 'zod';
import type { Endpoints } from './endpoints.js';
import { REQUESTS } from './requests.js';
import { DELIVERY_STATES } from './shapes.js';

/** One of the routes that a tenant may call. The Nest controller and the OpenAPI description are both made of these. */
export interface Route {
  readonly method: 'get' | 'post' | 'patch' | 'delete';
  /** Below the mount. */
  readonly path: string;
  /** The method of `Endpoints` that it calls. */
  readonly action: Exclude<keyof Endpoints, 'close'>;
  readonly summary: string;
  /** The query of a GET, and otherwise the body. */
  readonly input: z.ZodObject;
  readonly status: 200 | 201 | 204;
  readonly output?: z.ZodType;
}

const time = z.iso.datetime();

const endpoint = z.object({
  id: z.guid(),
  tenant: z.string(),
  url: z.string(),
  types: z.array(z.string()),
  headerNames: z.array(z.string()),
  description: z.string(),
  concurrency: z.int().nullable(),
  rateLimit: z.object({ events: z.int(), perMs: z.int() }).nullable(),
  state: z.enum(['active', 'failing', 'disabled']),
  disabledReason: z.enum(['requested', 'gone', 'failing', 'copied']).nullable(),
  disabledAt: time.nullable(),
  failingSince: time.nullable(),
  lastError: z.string().nullable(),
  createdAt: time,
});
const withSecret = endpoint.extend({ secret: z.string().describe('It is not shown again.') });

const delivery = z.object({
  eventId: z.guid(),
  type: z.string(),
  occurredAt: time,
  state: z.enum(DELIVERY_STATES),
  attempts: z.int(),
  deliveredAt: time.nullable(),
  retryAt: time.nullable(),
});

const attempt = z.object({
  at: time,
  eventId: z.guid(),
  type: z.string(),
  ok: z.boolean(),
  status: z.int().nullable(),
  durationMs: z.int(),
  error: z.string().nullable(),
  answer: z.string().nullable().describe("The start of the answer's body."),
});

const pageOf = (item: z.ZodType): z.ZodType =>
  z.object({
    items: z.array(item),
    next: z.string().nullable().describe('Pass it as "before" for the next page.'),
  });

const route = (
  line: `${Route['method']} /${string}`,
  action: Route['action'],
  summary: string,
  output?: z.ZodType,
): Route => {
  const [method, path] = line.split(' ') as [Route['method'], string];
  const input = action in REQUESTS ? REQUESTS[action as keyof typeof REQUESTS] : REQUESTS.none;
  const status = action === 'create' ? 201 : output ? 200 : 204;
  return { method, path, action, summary, input, status, output };
};

export const ROUTES: readonly Route[] = [
  route('get /', 'list', 'List your endpoints', z.array(endpoint)),
  route('post /', 'create', 'Add an endpoint', withSecret),
  route('get /:id', 'get', 'Show an endpoint', endpoint),
  route('patch /:id', 'update', 'Change an endpoint', endpoint),
  route('delete /:id', 'remove', 'Remove an endpoint'),
  route('post /:id/disable', 'disable', 'Stop sending to an endpoint', endpoint),
  route('post /:id/enable', 'enable', 'Send to an endpoint again', endpoint),
  route('post /:id/rotate-secret', 'rotateSecret', 'Replace its secret', withSecret),
  route('post /:id/test', 'test', 'Send it a test event', attempt),
  route('get /:id/deliveries', 'deliveries', 'List its events, newest first', pageOf(delivery)),
  route('get /:id/attempts', 'attempts', 'List its calls, newest first', pageOf(attempt)),
  route(
    'post /:id/retry',
    'retry',
    'Send one event again, or a period',
    z.object({ retried: z.int() }),
  ),
];
