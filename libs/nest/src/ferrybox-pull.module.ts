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
import type { AdminRoutes } from '#admin';
import { ofOutbox } from '#core';
import {
  invalidConfig,
  parseConfig,
  parseDeployment,
  PerOutbox,
  withDestinations,
} from '#core/config';
import type { FerryboxOptions } from '#relay';
import type { PullRoutes } from '#relay/pull';
import { nestLogger } from './nest-logger.js';
import { Outboxes, outboxesProvider } from './outboxes.js';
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

interface Routes {
  readonly serve: AdminRoutes;
  readonly outboxes: PerOutbox<PullRoutes, FerryboxOptions>;
}

const isPulled = ({ sink }: { sink: unknown }): boolean => sink === 'pull';

async function openRoutes(options: FerryboxOptions, all: Outboxes): Promise<Routes> {
  if (!Object.values(options.destinations ?? {}).some(isPulled))
    throw invalidConfig(
      'FerryboxPullModule has nothing to serve. Give it a destination with sink: "pull"',
    );
  const { logLevel, logger = nestLogger(logLevel) } = parseDeployment(options);
  // Loaded here, so that a process which only writes never loads it.
  const { PullRoutes, pullRouter } = await import('#relay/pull');
  const open = (own: FerryboxOptions): PullRoutes =>
    new PullRoutes(parseConfig(withDestinations(own, isPulled)), ofOutbox(logger, own.outbox));
  const outboxes = new PerOutbox(options, open, (routes) => routes.close());
  all.join(outboxes);
  return { serve: pullRouter(outboxes), outboxes };
}

@Controller('pull')
class FerryboxPullController implements OnModuleDestroy, OnApplicationShutdown {
  constructor(@Inject(ROUTES) private readonly routes: Routes) {}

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
    for (const routes of this.routes.outboxes.all) routes.endWaits();
  }

  onApplicationShutdown(): Promise<void> {
    return this.routes.outboxes.close();
  }
}

/** Serves the routes of pull destinations under `/pull`. The relay for those destinations can run in any process. */
@Module({
  controllers: [FerryboxPullController],
  providers: [
    sameOptions(OPTIONS, (options) => [[OPTIONS, claimOf(options)]]),
    outboxesProvider,
    { provide: ROUTES, inject: [OPTIONS, Outboxes], useFactory: openRoutes },
  ],
})
export class FerryboxPullModule extends ConfigurableModuleClass {}
