import { Inject } from '@nestjs/common';
import type { Admin } from '#admin';
import { PerOutbox } from '#core/config';
import type { FerryboxOptions } from '#relay';
import type { Outboxes } from './outboxes.js';

export const adminToken = (name: string): string => `ferrybox admin ${name}`;

/** Injects the `Admin` of one of `outboxes`. */
export function InjectAdmin(name: string): PropertyDecorator & ParameterDecorator {
  return Inject(adminToken(name));
}

/** Provides the `Admin` of each outbox in `outboxes`, including those that `Outboxes` adds later. */
export class Admins {
  /** @internal */
  constructor(private readonly all: PerOutbox<Admin, FerryboxOptions>) {}

  get names(): readonly string[] {
    return this.all.names ?? [];
  }

  /** Returns the `Admin` of the outbox with this name. */
  get(name: string): Admin {
    return this.all.get(name);
  }

  onApplicationShutdown(): Promise<void> {
    return this.all.close();
  }
}

/** Loads `Admin` only now, so that a process which only writes never does. */
export async function openAdmins(
  options: FerryboxOptions,
  outboxes: Outboxes,
  actor?: string,
): Promise<PerOutbox<Admin, FerryboxOptions>> {
  const { Admin } = await import('#admin');
  const open = (own: FerryboxOptions): Admin =>
    new Admin(own, { actor, inRelay: own.outboxes !== undefined });
  const admins = new PerOutbox(options, open, (admin) => admin.close());
  outboxes.join(admins);
  return admins;
}
