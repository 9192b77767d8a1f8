import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { DiscoveryService, ModuleRef } from '@nestjs/core';
import { type OutboxEntry, PerOutbox } from '#core/config';
import type { FerryboxOptions, Relay } from '#relay';
import { withDiscoveredHandlers } from './discover-handlers.js';
import { nestLogger } from './nest-logger.js';
import { Outboxes } from './outboxes.js';
import { RELAY_OPTIONS, STARTED_AT } from './tokens.js';

/** Runs the relay for as long as the application does. */
@Injectable()
export class RelayHost implements OnApplicationBootstrap, OnModuleDestroy {
  relay: Relay | undefined;
  #starting: Promise<Relay> | undefined;
  /** The outboxes to start with, which a hook may change before then. */
  readonly #wanted: PerOutbox<FerryboxOptions['outboxes'], FerryboxOptions>;

  constructor(
    @Inject(RELAY_OPTIONS) private readonly options: FerryboxOptions,
    @Inject(STARTED_AT) private readonly startedAt: number,
    private readonly discovery: DiscoveryService,
    private readonly moduleRef: ModuleRef,
    outboxes: Outboxes,
  ) {
    this.#wanted = new PerOutbox(options, (own) => own.outboxes);
    outboxes.joinAsRelay(this);
  }

  get names(): readonly string[] | undefined {
    const { names } = this.#wanted;
    return names && (this.relay?.outboxes ?? names);
  }

  async add(name: string, outbox: OutboxEntry): Promise<void> {
    if (this.#starting) await (await this.#starting).addOutbox(name, outbox);
    else await this.#wanted.add(name, outbox);
  }

  async remove(name: string): Promise<void> {
    if (this.#starting) await (await this.#starting).removeOutbox(name);
    else await this.#wanted.remove(name);
  }

  async onApplicationBootstrap(): Promise<void> {
    this.relay = await (this.#starting = this.#start());
  }

  async #start(): Promise<Relay> {
    const options = withDiscoveredHandlers(this.options, this.discovery, this.moduleRef);
    if (options.outboxes) {
      options.outboxes = Object.fromEntries(
        this.#wanted.all.flatMap((one = {}) => Object.entries(one)),
      );
      options.outbox = undefined;
    }
    // Loaded here, so that a process which only writes never loads it.
    const { startRelaySince } = await import('#relay/start');
    const logger = options.logger ?? nestLogger(options.logLevel);
    return startRelaySince({ ...options, logger }, this.startedAt);
  }

  // The first of the shutdown hooks, so that handlers finish while what they use is still open.
  async onModuleDestroy(): Promise<void> {
    await this.relay?.stop();
  }
}
