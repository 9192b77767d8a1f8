import {
  All,
  ConfigurableModuleBuilder,
  Controller,
  Get,
  Inject,
  Module,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  Param,
  Req,
  Res,
} from '@nestjs/common';
import { invalidConfig, parseConfig } from '#core/config';
import type { FerryboxOptions } from '#relay';
import type { PullRoutes } from '#relay/pull';
import { nestLogger } from './nest-logger.js';
import { type FrameworkRequest, type FrameworkResponse, takeOver } from './raw-http.js';
import { type Claim, sameOptions } from './same-options.js';

const OPTIONS = Symbol('FerryboxPullModule options');
const ROUTES = Symbol('The routes of pull destinations');

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: OPTIONS,
})
  .setClassMethodName('forRoot')
  .build();

const claimOf = (options: FerryboxOptions): Claim => ({
  twice: 'FerryboxPullModule is imported twice',
  options,
  remedy: 'Import it once, with all the destinations',
});

async function openRoutes(options: FerryboxOptions): Promise<PullRoutes> {
  const pulled = Object.entries(options.destinations ?? {}).filter(
    ([, { sink }]) => sink === 'pull',
  );
  if (pulled.length === 0)
    throw invalidConfig(
      'FerryboxPullModule has nothing to serve. Give it a destination with sink: "pull"',
    );
  const config = parseConfig({ ...options, destinations: Object.fromEntries(pulled) });
  // Loaded here, so that a process which only writes never loads it.
  const { PullRoutes } = await import('#relay/pull');
  return new PullRoutes(config, config.logger ?? nestLogger(config.logLevel));
}

@Controller('pull')
class FerryboxPullController implements OnModuleDestroy, OnApplicationShutdown {
  constructor(
    @Inject(ROUTES) private readonly routes: Pick<PullRoutes, 'serve' | 'endWaits' | 'close'>,
  ) {}

  @Get('openapi.json')
  describe(@Req() request: FrameworkRequest, @Res() response: FrameworkResponse): Promise<void> {
    return this.routes.serve(...takeOver(request, response), '/openapi.json');
  }

  @All(':destination/:action')
  serve(
    @Req() request: FrameworkRequest,
    @Res() response: FrameworkResponse,
    @Param('destination') destination: string,
    @Param('action') action: string,
  ): Promise<void> {
    return this.routes.serve(...takeOver(request, response), `/${destination}/${action}`);
  }

  // Before the server closes, which a request that waits would hold up.
  onModuleDestroy(): void {
    this.routes.endWaits();
  }

  onApplicationShutdown(): Promise<void> {
    return this.routes.close();
  }
}

/** Serves the routes of pull destinations under `/pull`. Their relay can run in any process. */
@Module({
  controllers: [FerryboxPullController],
  providers: [
    sameOptions(OPTIONS, (options) => [[OPTIONS, claimOf(options)]]),
    { provide: ROUTES, inject: [OPTIONS], useFactory: openRoutes },
  ],
})
export class FerryboxPullModule extends ConfigurableModuleClass {}
