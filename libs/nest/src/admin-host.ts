import type { IncomingMessage } from 'node:http';
import type { CanActivate, OnApplicationShutdown, Type } from '@nestjs/common';
import type { Admin, AdminRoutes } from '#admin';
import { type Access, tokenAccess, type Visitor } from '#admin/access';
import { type Deployment, invalidConfig, parseDeployment, type PerOutbox } from '#core/config';
import type { FerryboxOptions } from '#relay';
import { openAdmins } from './admins.js';
import type { Outboxes } from './outboxes.js';
import { type FrameworkRequest, type FrameworkResponse, takeOver } from './raw-http.js';

export interface AppAccess {
  /** The application's own guards. Whoever passes them is an operator, unless `visitor` says otherwise. */
  guards?: readonly (CanActivate | Type<CanActivate>)[];
  /** Runs after the guards, with the framework's request. Returns nothing to turn it away. */
  visitor?(request: unknown): Visitor | undefined | Promise<Visitor | undefined>;
}

const wrappers = new WeakMap<IncomingMessage, FrameworkRequest>();

/** Of the guards, the tokens and `visitor`, all that are given must let a request in. */
function accessOf(config: Deployment, app: AppAccess): Access {
  if (!config.admin && !app.guards?.length && !app.visitor) {
    throw invalidConfig(
      'FerryboxAdminModule would be open to anyone. Give it admin.token, or your own guards',
    );
  }
  const operator: Visitor = { role: 'operator', actor: 'console' };
  const byToken = config.admin ? tokenAccess(config) : (): Visitor => operator;
  return async (request) => {
    const bearer = await byToken(request);
    if (!bearer || !app.visitor) return bearer;
    const visitor = await app.visitor(wrappers.get(request));
    return visitor && (bearer.role === 'viewer' ? { ...visitor, role: 'viewer' } : visitor);
  };
}

/** Hands a framework's requests to the admin routes. */
export class AdminHost implements OnApplicationShutdown {
  static async open(
    options: FerryboxOptions,
    app: AppAccess,
    outboxes: Outboxes,
  ): Promise<AdminHost> {
    const access = accessOf(parseDeployment(options), app);
    // Loaded here, so that a process which only writes never loads it.
    const { routesOver } = await import('#admin/routes');
    const admins = await openAdmins(options, outboxes);
    return new AdminHost(admins, routesOver(admins, access));
  }

  private constructor(
    private readonly admins: PerOutbox<Admin, FerryboxOptions>,
    private readonly routes: AdminRoutes,
  ) {}

  /** `route` is the path below the mount, without its slash. */
  serve(request: FrameworkRequest, response: FrameworkResponse, route = ''): Promise<void> {
    const [raw, rawResponse] = takeOver(request, response);
    wrappers.set(raw, request);
    // Routers do not tell the mount from the mount with a slash after it.
    const path = route || /^[^?]*\/(\?|$)/.test(raw.url ?? '') ? `/${route}` : '';
    return this.routes(raw, rawResponse, path);
  }

  onApplicationShutdown(): Promise<void> {
    return this.admins.close();
  }
}
