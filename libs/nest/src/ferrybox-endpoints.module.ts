import {
  type DynamicModule,
  type FactoryProvider,
  Module,
  type ModuleMetadata,
} from '@nestjs/common';
import { invalidConfig } from '#core/config';
import type { FerryboxOptions } from '#relay';
import type { EndpointsHost, EndpointsMount } from './endpoints-controller.js';
import { OutboxEndpoints } from './outbox-endpoints.js';
import { Outboxes, outboxesProvider } from './outboxes.js';

type OptionsFactory = Pick<ModuleMetadata, 'imports'> &
  Pick<FactoryProvider<FerryboxOptions>, 'inject' | 'useFactory'>;

function checkMount({
  tenant,
  guards,
  path = '',
}: Partial<Record<keyof EndpointsMount, unknown>>): void {
  if (typeof tenant !== 'function')
    throw invalidConfig(
      'FerryboxEndpointsModule must know whose request it is. Give it tenant, a function of the request',
    );
  if (!Array.isArray(guards))
    throw invalidConfig(
      'FerryboxEndpointsModule would be open to anyone. Give it your guards, or guards: [] if a global guard covers it',
    );
  if (/:id\b/.test(String(path)))
    throw invalidConfig(
      'FerryboxEndpointsModule uses :id for the endpoint. Give the parameter in its path another name',
    );
}

/**
 * Serves the routes with which tenants manage their webhook endpoints. It exports `Endpoints`, or
 * `OutboxEndpoints` if you set `outboxOf`. The relay that calls the endpoints can run in any process.
 */
@Module({})
export class FerryboxEndpointsModule {
  /** Configures the module with fixed options. */
  static forRoot(given: FerryboxOptions & EndpointsMount): Promise<DynamicModule> {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- They are methods only so that their parameter can be narrowed.
    const { destination, path, guards, tenant, outboxOf, ...options } = given;
    return this.forRootAsync({
      destination,
      path,
      guards,
      tenant,
      outboxOf,
      useFactory: () => options,
    });
  }

  /** Configures the module with options from a factory. */
  static forRootAsync(given: OptionsFactory & EndpointsMount): Promise<DynamicModule> {
    checkMount(given);
    const { imports = [], inject = [], useFactory } = given;
    // Loaded here, so that a process which only writes never loads it.
    return import('./endpoints-controller.js').then((loaded) => {
      const host = {
        provide: loaded.EndpointsHost,
        inject: [Outboxes, ...inject],
        useFactory: async (all: Outboxes, ...injected: unknown[]) =>
          new loaded.EndpointsHost(await useFactory(...injected), given, all),
      };
      const exported = {
        provide: given.outboxOf ? OutboxEndpoints : loaded.Endpoints,
        inject: [host.provide],
        useFactory: ({ only, each }: EndpointsHost) => (each ? new OutboxEndpoints(each) : only),
      };
      return {
        module: FerryboxEndpointsModule,
        imports,
        controllers: [loaded.controllerFor(given)],
        providers: [outboxesProvider, host, exported],
        exports: [exported.provide],
      };
    });
  }
}
