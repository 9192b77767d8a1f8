import {
  type DynamicModule,
  type FactoryProvider,
  Module,
  type ModuleMetadata,
} from '@nestjs/common';
import { invalidConfig } from '#core/config';
import type { FerryboxOptions } from '#relay';
import type { EndpointsMount } from './endpoints-controller.js';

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

/** Serves the routes by which tenants manage their endpoints, and exports `Endpoints`. Their relay can run in any process. */
@Module({})
export class FerryboxEndpointsModule {
  static forRoot(given: FerryboxOptions & EndpointsMount): Promise<DynamicModule> {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is a method only so that its parameter can be narrowed.
    const { destination, path, guards, tenant, ...options } = given;
    return this.forRootAsync({ destination, path, guards, tenant, useFactory: () => options });
  }

  static forRootAsync(given: OptionsFactory & EndpointsMount): Promise<DynamicModule> {
    checkMount(given);
    const { imports = [], inject = [], useFactory, destination } = given;
    // Loaded here, so that a process which only writes never loads it.
    return import('./endpoints-controller.js').then(({ controllerFor, Endpoints }) => ({
      module: FerryboxEndpointsModule,
      imports,
      controllers: [controllerFor(given)],
      providers: [
        {
          provide: Endpoints,
          inject,
          useFactory: async (...injected: unknown[]) =>
            new Endpoints(await useFactory(...injected), destination),
        },
      ],
      exports: [Endpoints],
    }));
  }
}
