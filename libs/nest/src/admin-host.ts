import type { IncomingMessage, ServerResponse } from 'node:http';
import type { OnApplicationShutdown } from '@nestjs/common';
import type { Admin, AdminRoutes } from '#admin';
import { parseConfig } from '#core/config';
import type { FerryboxOptions } from '#relay';
import { accessOf, type AppAccess } from './admin-access.js';

/** Express extends Node's request and response, and Fastify wraps them. */
export type FrameworkRequest = IncomingMessage | { raw: IncomingMessage; body?: unknown };
export type FrameworkResponse = ServerResponse | { raw: ServerResponse; hijack(): void };

const wrappers = new WeakMap<IncomingMessage, FrameworkRequest>();

/** Hands a framework's requests to the admin routes. */
export class AdminHost implements OnApplicationShutdown {
  static async open(options: FerryboxOptions, app: AppAccess): Promise<AdminHost> {
    const access = accessOf(parseConfig(options), app, (raw) => wrappers.get(raw));
    // Loaded here, so that a process which only writes never loads it.
    const { Admin, adminRoutes } = await import('#admin');
    const admin = new Admin(options);
    return new AdminHost(admin, adminRoutes(admin, access));
  }

  private constructor(
    private readonly admin: Admin,
    private readonly routes: AdminRoutes,
  ) {}

  /** `route` is the path below the mount, without its slash. */
  serve(request: FrameworkRequest, response: FrameworkResponse, route = ''): Promise<void> {
    const raw = 'raw' in request ? Object.assign(request.raw, { body: request.body }) : request;
    wrappers.set(raw, request);
    if ('hijack' in response) response.hijack();
    // Routers do not tell the mount from the mount with a slash after it.
    const path = route || /^[^?]*\/(\?|$)/.test(raw.url ?? '') ? `/${route}` : '';
    return this.routes(raw, 'raw' in response ? response.raw : response, path);
  }

  onApplicationShutdown(): Promise<void> {
    return this.admin.close();
  }
}
