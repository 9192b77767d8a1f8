import type { IncomingHttpHeaders } from 'node:http';
import {
  BadRequestException,
  type CanActivate,
  Controller,
  Delete,
  ForbiddenException,
  Get,
  Header,
  HttpCode,
  Inject,
  NotFoundException,
  type OnApplicationShutdown,
  Patch,
  Post,
  Req,
  type Type,
  UnsupportedMediaTypeException,
  UseGuards,
} from '@nestjs/common';
import { codeOf } from '#core';
import { isPlainObject } from '#core/json';
import { Endpoints } from '#endpoints';
import { type Route, ROUTES } from '#endpoints/routes';

export { Endpoints };

export interface EndpointsMount {
  /** The destination, which has the sink `endpoints`. */
  destination: string;
  /** Where the routes are served. It can have parameters other than `:id`. Default `endpoints`. */
  path?: string;
  /** The application's own guards. Pass `[]` if a global guard covers these routes. */
  guards: readonly (CanActivate | Type<CanActivate>)[];
  /** Runs after the guards, with the framework's request. Returns nothing to turn it away. */
  tenant(request: unknown): string | undefined | Promise<string | undefined>;
}

/** What the requests of Express and Fastify have in common. */
interface Request {
  readonly headers: IncomingHttpHeaders;
  readonly params: Record<string, string | undefined>;
  readonly query: object;
  readonly body?: unknown;
}

const METHODS = { get: Get, post: Post, patch: Patch, delete: Delete };

/** The routes go through Nest as the application's own do, so its filters, interceptors and CORS apply. */
export function controllerFor(mount: EndpointsMount): Type {
  @Controller(mount.path ?? 'endpoints')
  @UseGuards(...mount.guards)
  class FerryboxEndpointsController implements OnApplicationShutdown {
    constructor(@Inject(Endpoints) readonly endpoints: Endpoints) {}

    onApplicationShutdown(): Promise<void> {
      return this.endpoints.close();
    }
  }

  const { prototype } = FerryboxEndpointsController;
  for (const route of ROUTES) {
    const { action, method, path, status } = route;
    function value(this: FerryboxEndpointsController, request: Request): Promise<unknown> {
      return serve(this.endpoints, mount, route, request);
    }
    const descriptor = { value: Object.defineProperty(value, 'name', { value: action }) };
    Object.defineProperty(prototype, action, descriptor);
    Req()(prototype, action, 0);
    // Some answers hold a secret.
    for (const decorate of [
      METHODS[method](path),
      HttpCode(status),
      Header('cache-control', 'no-store'),
    ])
      decorate(prototype, action, descriptor);
  }
  return FerryboxEndpointsController;
}

async function serve(
  endpoints: Endpoints,
  mount: EndpointsMount,
  { method, path, action }: Route,
  request: Request,
): Promise<unknown> {
  const tenant = await mount.tenant(request);
  if (!tenant) throw new ForbiddenException('This request belongs to no tenant.');
  const input = method === 'get' ? queryOf(request) : method === 'delete' ? {} : bodyOf(request);
  if ('tenant' in input || 'id' in input)
    throw new BadRequestException('A request cannot set "tenant" or "id". Leave them out.');
  const named = path.includes(':id') ? { tenant, id: request.params.id } : { tenant };
  try {
    return await endpoints[action]({ ...input, ...named } as never);
  } catch (error) {
    const { message } = error as Error;
    if (codeOf(error) === 'not_found') throw new NotFoundException(message);
    // Any other error is the application's own, and its text is not for the tenant.
    throw codeOf(error) === 'invalid_request' ? new BadRequestException(message) : error;
  }
}

function queryOf({ query }: Request): object {
  const { limit, ok, ...rest } = query as Record<string, unknown>;
  return {
    ...rest,
    ...(limit !== undefined && { limit: Number(limit) }),
    ...(ok !== undefined && { ok: ok === 'true' || (ok === 'false' ? false : ok) }),
  };
}

/** A guard may trust a cookie. A form on another site can send that too, but never JSON, and never without an origin. */
function bodyOf({ headers, body = {} }: Request): object {
  const type = headers['content-type'];
  const allowed = type === undefined ? !headers.origin : /^application\/json\s*(;|$)/i.test(type);
  if (!allowed)
    throw new UnsupportedMediaTypeException('Send JSON, with "content-type: application/json".');
  if (isPlainObject(body)) return body;
  throw new BadRequestException('The body must be a JSON object.');
}
