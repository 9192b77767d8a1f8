import { ConfigurableModuleBuilder, type DynamicModule, Global, Module } from '@nestjs/common';
import { DiscoveryModule, DiscoveryService } from '@nestjs/core';
import { invalidConfig } from '#core/config';
import type { FerryboxOptions } from '#relay';
import { Admins, adminToken, openAdmins } from './admins.js';
import { Outboxes, outboxesProvider } from './outboxes.js';
import { sameOptions } from './same-options.js';
import { refuseDefault } from './writers.js';

export interface AdminChoice {
  /** The outboxes that `@InjectAdmin()` can name. `forRoot()` finds them in `outboxes` by itself. */
  names?: readonly string[];
  /** Who the audit says it was, beside the database role. */
  actor?: string;
}

const OPTIONS = Symbol('FerryboxAdminProviderModule options');
const DEFAULT_ADMIN = Symbol('The Admin that needs no name');
const REMEDY = "Use @InjectAdmin('name') or Admins";
const TWICE = {
  twice: 'FerryboxAdminProviderModule is global, and is imported twice',
  remedy: 'Import it once. For a second outbox, list both under the option outboxes',
};

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: OPTIONS,
})
  .setClassMethodName('forRoot')
  .setExtras<AdminChoice>(
    { names: undefined, actor: undefined },
    (definition, { names = [], actor }) => {
      const named = names.map((name) => ({
        provide: adminToken(name),
        inject: [Admins],
        useFactory: (admins: Admins) => admins.get(name),
      }));
      const admins = {
        provide: Admins,
        inject: [OPTIONS, Outboxes],
        useFactory: async (options: FerryboxOptions, outboxes: Outboxes) =>
          new Admins(await openAdmins(options, outboxes, actor)),
      };
      return {
        ...definition,
        imports: [...(definition.imports ?? []), underItsClass()],
        providers: [...(definition.providers ?? []), admins, ...named],
        exports: [Admins, ...named.map(({ provide }) => provide)],
      };
    },
  )
  .build();

@Module({})
class AdminClassModule {}

/** A module of its own, because its token is a class that is loaded only now. */
async function underItsClass(): Promise<DynamicModule> {
  const { Admin } = await import('#admin');
  const providers = [{ provide: Admin, useExisting: DEFAULT_ADMIN }];
  return { module: AdminClassModule, global: true, providers, exports: [Admin] };
}

async function defaultAdmin(
  admins: Admins,
  { outboxes, outbox }: FerryboxOptions,
  discovery: DiscoveryService,
): Promise<object> {
  if (!outboxes || outbox !== undefined) return admins.get(outbox as string);
  const { Admin } = await import('#admin');
  refuseDefault(discovery, Admin, REMEDY);
  const refuse = (): never => {
    throw invalidConfig(`there are several outboxes, and none is the default. ${REMEDY}`);
  };
  const methods = Object.getOwnPropertyNames(Admin.prototype).filter(
    (name) => name !== 'constructor',
  );
  return Object.fromEntries(methods.map((name) => [name, refuse]));
}

/** Provides `Admin` and `Admins` to every module. It serves no routes. */
@Global()
@Module({
  imports: [DiscoveryModule],
  providers: [
    sameOptions(OPTIONS, (options) => [[OPTIONS, { ...TWICE, options }]]),
    outboxesProvider,
    {
      provide: DEFAULT_ADMIN,
      inject: [Admins, OPTIONS, DiscoveryService],
      useFactory: defaultAdmin,
    },
  ],
  exports: [DEFAULT_ADMIN, Outboxes],
})
export class FerryboxAdminProviderModule extends ConfigurableModuleClass {
  /** Configures the module with fixed options. */
  static override forRoot(options: FerryboxOptions & AdminChoice = {}): DynamicModule {
    const { outboxes = {}, outbox } = options;
    return super.forRoot({
      names: outbox === undefined ? Object.keys(outboxes) : [outbox],
      ...options,
    });
  }
}
