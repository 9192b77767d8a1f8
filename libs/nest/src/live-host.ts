import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleInit,
  type OnModuleDestroy,
} from '@nestjs/common';
import { DiscoveryService, ModuleRef } from '@nestjs/core';
import { describeError, type Logger } from '#core';
import { invalidConfig } from '#core/config';
import type { ReceivedEvent } from '#core/events';
import { type Listener, Live, type MissedNotice } from '#live';
import type { FerryboxOptions } from '#relay';
import { instanceOf, type Provider, providersOf } from './discover-handlers.js';
import { type Ear, earsOf } from './listens.js';
import { nestLogger } from './nest-logger.js';
import { WRITER_OPTIONS, WRITERS } from './tokens.js';
import type { Writers } from './writers.js';

/** In place of `Live`, where there are several outboxes. */
export function noLive(): Live {
  const problem =
    'Live and @Listens follow one outbox, and none is the default. Use Outboxes.live(name)';
  return Object.assign(new Live(), { listen: () => Promise.reject(invalidConfig(problem)) });
}

/** Gives each provider that has `@Listens` methods a listener of its own, so that a slow one delays no other. */
@Injectable()
export class LiveHost implements OnModuleInit, OnApplicationBootstrap, OnModuleDestroy {
  readonly #logger: Logger;
  readonly #listeners: [Provider, readonly Ear[], Listener<ReceivedEvent>][] = [];
  #loops: Promise<void>[] = [];

  constructor(
    @Inject(WRITER_OPTIONS) options: FerryboxOptions,
    @Inject(WRITERS) private readonly writers: Pick<Writers, 'close'>,
    private readonly live: Live,
    private readonly discovery: DiscoveryService,
    private readonly moduleRef: ModuleRef,
  ) {
    this.#logger = options.logger ?? nestLogger(options.logLevel);
  }

  // Before the application's own hooks, which may load the state that events then change.
  async onModuleInit(): Promise<void> {
    for (const [target, provider] of providersOf(this.discovery)) {
      const ears = earsOf(target);
      const contracts = ears.flatMap(({ contract }) => contract ?? []);
      if (contracts.length > 0)
        this.#listeners.push([provider, ears, await this.live.listen(contracts)]);
      else if (ears.length > 0)
        throw invalidConfig(
          `${target.constructor.name} has @OnMissed but no @Listens. Put both on one provider`,
        );
    }
  }

  onApplicationBootstrap(): void {
    this.#loops = this.#listeners.map((one) => this.#serve(...one));
  }

  // The first of the shutdown hooks. An open response that streams events would keep the server from closing.
  async onModuleDestroy(): Promise<void> {
    await Promise.all([this.live.close(), this.writers.close(), ...this.#loops]);
  }

  async #serve(
    provider: Provider,
    ears: readonly Ear[],
    listener: Listener<ReceivedEvent>,
  ): Promise<void> {
    const tell = async (type: string | undefined, argument: unknown): Promise<boolean> => {
      let done = true;
      for (const { method } of ears.filter(({ contract }) => contract?.type === type)) {
        try {
          const instance = await instanceOf(provider, this.moduleRef);
          await (instance[method] as (argument: unknown) => unknown).call(instance, argument);
        } catch (error) {
          done = false;
          const fields = {
            method: `${String(provider.name)}.${String(method)}`,
            error: describeError(error),
          };
          this.#logger.error(fields, 'listener threw an error, and the call will not be retried');
        }
      }
      return done;
    };
    for await (const heard of listener) {
      if (heard.missed) {
        this.#logger.warn(
          { provider: String(provider.name), reason: heard.reason },
          'listener may have missed events',
        );
        await tell(undefined, heard);
      } else if (!(await tell(heard.event.type, heard.event))) {
        const reason = `A method threw on event ${heard.event.id}.`;
        await tell(undefined, { missed: true, reason } satisfies MissedNotice);
      }
    }
  }
}
