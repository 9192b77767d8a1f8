import type { IncomingMessage, ServerResponse } from 'node:http';
import { describeError, FerryboxError } from '#core';
import { type Directory, refuseName } from '#core/config';
import type { RunOptions } from '#store/operating';
import type { PageOptions } from '#store/reports';
import { Admin } from '../admin.js';
import type { PauseRequest } from '../destinations.js';
import type { SendRequest } from '../flags.js';
import type { Access, Visitor } from './access.js';
import { answer, answerInSteps, answerProblem, Problem } from './answer.js';
import { durably } from './durably.js';
import { servePage } from './page.js';
import { allow, type Parameters, readBody, readParameters, refuseOtherSites } from './request.js';
import { StatusBoard } from './status-board.js';

/**
 * The request handler that `adminRoutes()` returns. `path` is the part after the mount point, without
 * the query. It never rejects.
 */
export type AdminRoutes = (
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
) => Promise<void>;

type Read = (admin: Admin, parameters: Parameters, visitor: Visitor) => Promise<unknown>;
type Change = (admin: Admin, body: object, options: RunOptions) => Promise<unknown>;

const SEARCH = { timeoutMs: 1000, payloadChars: 16_384 };
const CHAIN_MS = 3000;
const JSON_TYPE = 'application/json';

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

const overviews = new WeakMap<Admin, ReturnType<Admin['overview']>>();

/** Counting a long backlog is slow, so consoles that ask meanwhile share the answer. */
function sharedOverview(admin: Admin): ReturnType<Admin['overview']> {
  const overview = overviews.get(admin) ?? admin.overview().finally(() => overviews.delete(admin));
  overviews.set(admin, overview);
  return overview;
}

const READS = new Map<string, Read>([
  ['/api/status', (admin) => admin.status()],
  ['/api/overview', async (admin, _, { role }) => ({ role, ...(await sharedOverview(admin)) })],
  ['/api/failures', (admin, filter) => admin.failures(filter)],
  [
    '/api/events',
    (admin, { limit, before, ...filter }) =>
      admin.events(filter, { ...pageOf({ limit, before }), ...SEARCH }),
  ],
  [
    '/api/timeline',
    (admin, { key = '', ...rest }) => admin.timeline(key, { ...rest, ...pageOf(rest) }),
  ],
  ['/api/event', (admin, { seq = '' }) => admin.events({ seq })],
  ['/api/chain', (admin, { event = '' }) => admin.chain(event, { timeoutMs: CHAIN_MS })],
  ['/api/sent', (admin, { seq = '', destination }) => admin.sent({ seq, destination })],
  ['/api/standing', (admin, { key = '' }) => admin.standing(key)],
  ['/api/deliveries', (admin, { seqs = '' }) => admin.deliveries(seqs.split(','))],
  ['/api/endpoints', (admin, rest) => admin.endpoints({ ...rest, limit: pageOf(rest).limit })],
  ['/api/operations', (admin) => admin.operations()],
  ['/api/operation', (admin, { id = '' }) => admin.operation({ id })],
  ['/api/audit', (admin, rest) => admin.audit({ ...rest, ...pageOf(rest) })],
]);

/**
 * Returns a request handler that serves the console and the admin routes, for any server that is built
 * on `node:http`. For several outboxes, pass each `Admin` under its outbox's name.
 */
export function adminRoutes(
  admin: Admin | Readonly<Record<string, Admin>>,
  access: Access,
): AdminRoutes {
  return routesOver(directoryOf(admin), access);
}

function directoryOf(given: Admin | Readonly<Record<string, Admin>>): Directory<Admin> {
  const one = given instanceof Admin;
  const admins = (): Map<string | undefined, Admin> =>
    new Map(one ? [[undefined, given]] : Object.entries(given));
  return {
    get names(): string[] | undefined {
      return one ? undefined : Object.keys(given);
    },
    get(name) {
      return admins().get(name) ?? refuseName(name, this.names);
    },
  };
}

/** The same, over outboxes that come and go. */
export function routesOver(admins: Directory<Admin>, access: Access): AdminRoutes {
  const board = new StatusBoard(admins);

  return async (request, response, path) => {
    let admin: Admin | undefined;
    const describe = (error: unknown): string => admin?.describe(error) ?? describeError(error);
    try {
      const [read, change] = [READS.get(path), CHANGES.get(path)];
      if (!read && !change) {
        await servePage(request, response, path);
        return;
      }
      allow(request, change ? ['POST'] : ['GET', 'HEAD']);
      refuseOtherSites(request);
      const visitor = await access(request);
      if (!visitor)
        throw new Problem(401, 'Send an admin token, as "authorization: Bearer <token>".', {
          'www-authenticate': 'Bearer',
        });

      if (visitor.outboxes && !admins.names)
        throw new Problem(
          403,
          'Your access is limited to some named outboxes, and this outbox has no name. Ask for access that has no such limit.',
        );
      const { outbox, ...parameters } = readParameters(request);
      const names = admins.names?.filter((name) => visitor.outboxes?.includes(name) ?? true);
      if (names && outbox === undefined && path === '/api/overview') {
        const outboxes = await board.read(names);
        answer(response, JSON_TYPE, JSON.stringify({ role: visitor.role, outboxes }));
        return;
      }
      if (names && !names.some((name) => name === outbox)) refuseName(outbox, names);
      admin = admins.get(outbox);

      if (read) answer(response, JSON_TYPE, JSON.stringify(await read(admin, parameters, visitor)));
      else if (change && visitor.role === 'operator') {
        const body = await readBody(request);
        const acting = new Admin(admin, { actor: visitor.actor });
        await answerInSteps(response, (options) => change(acting, body, options), describe);
      } else
        throw new Problem(403, 'This access is read-only. A change needs the role "operator".');
    } catch (error) {
      if (response.headersSent) response.destroy();
      else answerProblem(response, problemOf(error, describe));
    }
  };
}

function problemOf(error: unknown, describe: (error: unknown) => string): Problem {
  if (error instanceof Problem) return error;
  const code = error instanceof FerryboxError ? error.code : undefined;
  const status = code === 'invalid_request' ? 400 : code === 'not_permitted' ? 403 : 503;
  return new Problem(status, describe(error));
}
