import type { IncomingMessage, ServerResponse } from 'node:http';
import { FerryboxError } from '#core';
import type { RunOptions } from '#store/operating';
import { Admin } from '../admin.js';
import type { PauseRequest } from '../destinations.js';
import type { SendRequest } from '../flags.js';
import type { PageOptions } from '../reading.js';
import type { Access, Visitor } from './access.js';
import { answer, answerInSteps, answerProblem, Problem } from './answer.js';
import { durably } from './durably.js';
import { servePage } from './page.js';
import { allow, type Parameters, readBody, readParameters, refuseOtherSites } from './request.js';

/** `path` is what follows the place where the routes are mounted, without the query. Never rejects. */
export type AdminRoutes = (
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
) => Promise<void>;

type Read = (parameters: Parameters, visitor: Visitor) => Promise<unknown>;
type Change = (admin: Admin, body: object, options: RunOptions) => Promise<unknown>;

const SEARCH = { timeoutMs: 1000, payloadChars: 16_384 };
const CHAIN_MS = 3000;

const pageOf = ({ limit, before }: Parameters): PageOptions => ({
  limit: limit === undefined ? undefined : Number(limit),
  before,
});

// Each operation checks its own request.
const CHANGES = new Map<string, Change>([
  ['/api/redrive', (admin, body, options) => durably(admin, 'redrive', body, options)],
  ['/api/send', (admin, body, options) => admin.send(body as SendRequest, options)],
  ['/api/skip', (admin, body, options) => durably(admin, 'skip', body, options)],
  ['/api/pause', (admin, body) => admin.pause(body as PauseRequest)],
  ['/api/resume', (admin, body) => admin.resume(body as PauseRequest)],
  ['/api/verify', (admin, body, options) => durably(admin, 'verify', body, options)],
  ['/api/cancel', (admin, body) => admin.cancel(body as { id: string })],
]);

function readsOf(admin: Admin): Map<string, Read> {
  // Counting a long backlog is slow, so consoles that ask meanwhile share the answer.
  let overview: ReturnType<Admin['overview']> | undefined;
  const sharedOverview = (): ReturnType<Admin['overview']> =>
    (overview ??= admin.overview().finally(() => (overview = undefined)));
  return new Map<string, Read>([
    ['/api/status', () => admin.status()],
    ['/api/overview', async (_, { role }) => ({ role, ...(await sharedOverview()) })],
    ['/api/failures', (filter) => admin.failures(filter)],
    [
      '/api/events',
      ({ limit, before, ...filter }) =>
        admin.events(filter, { ...pageOf({ limit, before }), ...SEARCH }),
    ],
    ['/api/timeline', ({ key = '', ...rest }) => admin.timeline(key, { ...rest, ...pageOf(rest) })],
    ['/api/event', ({ seq = '' }) => admin.events({ seq })],
    ['/api/chain', ({ event = '' }) => admin.chain(event, { timeoutMs: CHAIN_MS })],
    ['/api/sent', ({ seq = '', destination }) => admin.sent({ seq, destination })],
    ['/api/standing', ({ key = '' }) => admin.standing(key)],
    ['/api/deliveries', ({ seqs = '' }) => admin.deliveries(seqs.split(','))],
    ['/api/endpoints', (rest) => admin.endpoints({ ...rest, limit: pageOf(rest).limit })],
    ['/api/operations', () => admin.operations()],
    ['/api/operation', ({ id = '' }) => admin.operation({ id })],
    ['/api/audit', (rest) => admin.audit({ ...rest, ...pageOf(rest) })],
  ]);
}

/** The console and the routes that it calls, for any server that is built on `node:http`. */
export function adminRoutes(admin: Admin, access: Access): AdminRoutes {
  const reads = readsOf(admin);
  const describe = (error: unknown): string => admin.describe(error);

  const route: AdminRoutes = async (request, response, path) => {
    const [read, change] = [reads.get(path), CHANGES.get(path)];
    if (!read && !change) return servePage(request, response, path);
    allow(request, change ? ['POST'] : ['GET', 'HEAD']);
    refuseOtherSites(request);
    const visitor = await access(request);
    if (!visitor)
      throw new Problem(401, 'Send an admin token, as "authorization: Bearer <token>".', {
        'www-authenticate': 'Bearer',
      });

    if (read) {
      const found = await read(readParameters(request), visitor);
      answer(response, 'application/json', JSON.stringify(found));
    } else if (change && visitor.role === 'operator') {
      const body = await readBody(request);
      const acting = new Admin(admin, { actor: visitor.actor });
      await answerInSteps(response, (options) => change(acting, body, options), describe);
    } else throw new Problem(403, 'This access is read-only. A change needs the role "operator".');
  };

  return (request, response, path) =>
    route(request, response, path).catch((error: unknown) => {
      if (response.headersSent) response.destroy();
      else answerProblem(response, problemOf(error, admin));
    });
}

function problemOf(error: unknown, admin: Admin): Problem {
  if (error instanceof Problem) return error;
  const code = error instanceof FerryboxError ? error.code : undefined;
  const status = code === 'invalid_request' ? 400 : code === 'not_permitted' ? 403 : 503;
  return new Problem(status, admin.describe(error));
}
