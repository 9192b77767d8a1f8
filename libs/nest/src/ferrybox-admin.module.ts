import {
  All,
  ConfigurableModuleBuilder,
  Controller,
  Get,
  Module,
  Param,
  Req,
  Res,
  type Type,
  UseGuards,
} from '@nestjs/common';
import type { FerryboxOptions } from '#relay';
import { AdminHost, type AppAccess } from './admin-host.js';
import { Outboxes, outboxesProvider } from './outboxes.js';
import type { FrameworkRequest, FrameworkResponse } from './raw-http.js';
import { type Claim, sameOptions } from './same-options.js';

/** Where `FerryboxAdminModule` serves the console, and who may use it. */
export interface AdminMount extends AppAccess {
  /** Where the console is served. Default `console`. */
  path?: string;
}

const DEFAULT_PATH = 'console';

/** Of two at one path, the first would answer every request, behind its own guards. */
function claimOf(options: FerryboxOptions, mount: AdminMount): readonly [string, Claim] {
  const path = `/${(mount.path ?? DEFAULT_PATH).split('/').filter(Boolean).join('/')}`;
  const twice = `FerryboxAdminModule is mounted twice at ${path},`;
  return [
    path,
    { twice, options: { ...options, ...mount, path }, remedy: 'Give each a path of its own' },
  ];
}

function controllerAt({ path = DEFAULT_PATH, guards = [] }: AdminMount): Type {
  @Controller(path)
  class FerryboxAdminController {
    constructor(private readonly host: AdminHost) {}

    // Unguarded: the page holds no data, and a browser sends no token when it opens one.
    // Nest drops one slash from the end of a route, and Fastify needs one to stay.
    @Get(['', '//', ':file'])
    page(
      @Req() request: FrameworkRequest,
      @Res() response: FrameworkResponse,
      @Param('file') file?: string,
    ): Promise<void> {
      // Encoded again, or "api%2Fevents" would get past the guards.
      return this.host.serve(request, response, file && encodeURIComponent(file));
    }

    @All('api/:name')
    @UseGuards(...guards)
    api(
      @Req() request: FrameworkRequest,
      @Res() response: FrameworkResponse,
      @Param('name') name: string,
    ): Promise<void> {
      return this.host.serve(request, response, `api/${name}`);
    }
  }
  return FerryboxAdminController;
}

const OPTIONS = Symbol('FerryboxAdminModule options');

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: OPTIONS,
})
  .setClassMethodName('forRoot')
  .setExtras<AdminMount>(
    { path: undefined, guards: undefined, visitor: undefined },
    (definition, mount) => ({
      ...definition,
      controllers: [controllerAt(mount)],
      providers: [
        ...(definition.providers ?? []),
        sameOptions(OPTIONS, (options) => [claimOf(options, mount)]),
        outboxesProvider,
        {
          provide: AdminHost,
          inject: [OPTIONS, Outboxes],
          useFactory: (options: FerryboxOptions, outboxes: Outboxes) =>
            AdminHost.open(options, mount, outboxes),
        },
      ],
    }),
  )
  .build();

/** Serves the console and the admin routes, behind tokens or the application's own guards. */
@Module({})
export class FerryboxAdminModule extends ConfigurableModuleClass {}
