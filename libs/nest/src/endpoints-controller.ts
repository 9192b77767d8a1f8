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
import { invalidConfig, parseDeployment, PerOutbox } from '#core/config';
import { isPlainObject } from '#core/json';
import { Endpoints } from '#endpoints';
import { type Route, ROUTES } from '#endpoints/routes';
import type { FerryboxOptions } from '#relay';
import type { Outboxes } from './outboxes.js';

export { Endpoints };

/** Where `FerryboxEndpointsModule` serves its routes, and who may use them. */
export interface EndpointsMount {
  /** The destination, which has the sink `endpoints`. */
  destination: string;
  /** Where the routes are served. It can have parameters other than `:id`. Default `endpoints`. */
  path?: string;
  /** The application's own guards. Pass `[]` if a global guard covers these routes. */
  guards: readonly (CanActivate | Type<CanActivate>)[];
  /** Runs after the guards, with the framework's request. Returns nothing to turn it away. */
  tenant(request: unknown): string | number | undefined | Promise<string | number | undefined>;
  /** With `outboxes`: the outbox that has this request's tenant. It is asked after `tenant`. */
  outboxOf?(request: unknown): string | undefined | Promise<string | undefined>;
}

const NO_TENANT = 'This request belongs to no tenant.';

/** Finds the `Endpoints` that serves a request. */
export class EndpointsHost implements OnApplicationShutdown {
  /** The one for all requests, unless the mount has `outboxOf`. */
  readonly only: Endpoints | undefined;
  readonly each: PerOutbox<Endpoints, FerryboxOptions> | undefined;

  constructor(
    options: FerryboxOptions,
    private readonly mount: EndpointsMount,
    all: Outboxes,
  ) {
    const { outboxes } = parseDeployment(options);
    if (!mount.outboxOf) {
      // Even while there is only one. The tenants of the next would get the events of their namesakes in the first.
      if (outboxes && options.outbox === undefined)
        throw invalidConfig(
          'with "outboxes" none is the default. Give FerryboxEndpointsModule outboxOf, a function of the request, or name one with the option "outbox"',
        );
      this.only = new Endpoints(options, mount.destination);
      return;
    }
    if (!outboxes)
      throw invalidConfig(
        'FerryboxEndpointsModule has outboxOf, but not the option "outboxes". Set that option. If you have no outbox yet, use {}',
      );
    const open = (own: FerryboxOptions): Endpoints => new Endpoints(own, mount.destination, true);
    this.each = new PerOutbox(options, open, (endpoints) => endpoints.close());
    all.join(this.each);
  }

  async of(request: unknown): Promise<Endpoints> {
    if (this.only) return this.only;
    const name = await this.mount.outboxOf?.(request);
    if (!name) throw new ForbiddenException(NO_TENANT);
    if (this.each?.names?.includes(name)) return this.each.get(name);
    // It does not list the outboxes, as an exception filter may show it to the tenant.
    throw invalidConfig(
      'outboxOf named an outbox that this process does not have. Add it with Outboxes.add()',
    );
  }

  async onApplicationShutdown(): Promise<void> {
    await (this.only ?? this.each)?.close();
  }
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
  class FerryboxEndpointsController {
    constructor(@Inject(EndpointsHost) readonly host: EndpointsHost) {}
  }

  const { prototype } = FerryboxEndpointsController;
  for (const route of ROUTES) {
    const { action, method, path, status } = route;
    function value(this: FerryboxEndpointsController, request: Request): Promise<unknown> {
      return serve(this.host, mount, route, request);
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
  host: EndpointsHost,
  mount: EndpointsMount,
  { method, path, action }: Route,
  request: Request,
): Promise<unknown> {
  const given = await mount.tenant(request);
  if (!given) throw new ForbiddenException(NO_TENANT);
  // As in an event. A number that has lost digits could be another tenant's, and is refused below.
  const tenant = typeof given === 'number' && Number.isSafeInteger(given) ? String(given) : given;
  const endpoints = await host.of(request);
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
