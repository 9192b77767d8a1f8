import type { IncomingMessage } from 'node:http';
import type { CanActivate, Type } from '@nestjs/common';
import { type Access, tokenAccess, type Visitor } from '#admin/access';
import { type Config, invalidConfig } from '#core/config';

export interface AppAccess {
  /** The application's own guards. Whoever passes them is an operator, unless `visitor` says otherwise. */
  guards?: readonly (CanActivate | Type<CanActivate>)[];
  /** Runs after the guards, with the framework's request. Returns nothing to turn it away. */
  visitor?(request: unknown): Visitor | undefined | Promise<Visitor | undefined>;
}

/** Of the guards, the tokens and `visitor`, all that are given must let a request in. */
export function accessOf(
  config: Config,
  app: AppAccess,
  frameworkRequest: (raw: IncomingMessage) => unknown,
): Access {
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
    const visitor = await app.visitor(frameworkRequest(request));
    return visitor && (bearer.role === 'viewer' ? { ...visitor, role: 'viewer' } : visitor);
  };
}
