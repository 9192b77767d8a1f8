import type { IncomingMessage, ServerResponse } from 'node:http';
import { FerryboxError } from '#core';
import type { RunOptions } from '#store/operating';
import { Admin } from '../admin.js';
import type { PageOptions } from '../pages.js';
import type { PauseRequest } from '../pause.js';
import type { SendRequest } from '../send.js';
import type { Access, Visitor } from './access.js';
import { answer, answerInSteps, answerProblem, Problem } from './answer.js';
import { durably } from './durably.js';
import { readPageFile } from './page.js';
import { type Parameters, readBody, readParameters, refuseOtherSites } from './request.js';

/** `path` is what follows the place where the routes are mounted, without the query. Never rejects. */
export type AdminRoutes = (
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
) => Promise<void>;

type Read = (parameters: Parameters, visitor: Visitor) => Promise<unknown>;
type Change = (admin: Admin, body: object, options: RunOptions) => Promise<unknown>;

const SEARCH = { timeoutMs: 1000, payloadChars: 16_384 };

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
    ['/api/standing', ({ key = '' }) => admin.standing(key)],
    ['/api/deliveries', ({ seqs = '' }) => admin.deliveries(seqs.split(','))],
    ['/api/operations', () => admin.operations()],
    ['/api/operation', ({ id = '' }) => admin.operation({ id })],
    ['/api/audit', (rest) => admin.audit({ ...rest, ...pageOf(rest) })],
  ]);
}

/** The console and the routes that it calls, for any server that is built on `node:http`. */
export function adminRoutes(admin: Admin, access: Access): AdminRoutes {
  const reads = readsOf(admin);
  const describe = (error: unknown): string => admin.describe(error);

  async function route(
    request: IncomingMessage,
    response: ServerResponse,
    path: string,
  ): Promise<void> {
    const [read, change] = [reads.get(path), CHANGES.get(path)];
    if (!read && !change) return servePage(request, response, path);
    allow(request, change ? ['POST'] : ['GET', 'HEAD']);
    refuseOtherSites(request);
    const visitor = await access(request);
    if (!visitor)
      throw new Problem(401, 'Send an admin token, as "authorization: Bearer <token>".', {
        'www-authenticate': 'Bearer',
      });

    if (read)
      answer(
        response,
        'application/json',
        JSON.stringify(await read(readParameters(request), visitor)),
      );
    else if (change && visitor.role === 'operator') {
      const body = await readBody(request);
      const acting = new Admin(admin, { actor: visitor.actor });
      await answerInSteps(response, (options) => change(acting, body, options), describe);
    } else throw new Problem(403, 'This access is read-only. A change needs the role "operator".');
  }

  return (request, response, path) =>
    route(request, response, path).catch((error: unknown) => {
      if (response.headersSent) response.destroy();
      else
        answerProblem(
          response,
          error instanceof Problem ? error : new Problem(statusOf(error), describe(error)),
        );
    });
}

async function servePage(
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
): Promise<void> {
  if (path === '') {
    // The page's own addresses are relative. So is this one, as a proxy may add a prefix.
    const folder = /([^/?]*)(\?|$)/.exec(request.url ?? '')?.[1] ?? '';
    throw new Problem(308, 'The console is at this address with a slash after it.', {
      location: `./${folder}/`,
    });
  }
  const file = await readPageFile(path);
  if (!file)
    throw new Problem(
      404,
      'There is no such admin route. The console is at the root of this folder.',
    );
  allow(request, ['GET', 'HEAD']);
  answer(response, file.type, file.body);
}

function allow({ method = '' }: IncomingMessage, methods: readonly string[]): void {
  if (methods.includes(method)) return;
  throw new Problem(405, `Use ${methods[0] ?? ''} here.`, { allow: methods.join(', ') });
}

function statusOf(error: unknown): number {
  const code = error instanceof FerryboxError ? error.code : undefined;
  return code === 'invalid_request' ? 400 : code === 'not_permitted' ? 403 : 503;
}
