import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Admin, adminRoutes } from '#admin';
import { tokenAccess } from '#admin/access';
import { type Check, checkSource, Database, down, UP } from '#clients/postgres';
import { describeError, RELAY_HANDLE, type RelayHandle, Trouble, within } from '#core';
import { sourceUrl } from '#core/config';
import { CaptureWatch } from '#migration/capture-watch';
import { firstNames, OutboxStore, shareStore } from '#store';
import { Gathering } from '#store/delivering';
import { Dispatcher } from './dispatcher.js';
import { Doorbell } from './doorbell.js';
import { Heartbeat } from './heartbeat.js';
import type { Checks, Probes } from './http/probes.js';
import { PullRoutes } from './http/pull.js';
import { RelayServer } from './http/server.js';
import { type CheckedOptions, checkOptions, type FerryboxOptions } from './options.js';
import { Schedules } from './schedules/schedules.js';
import { mayPass, setUp } from './set-up.js';
import type { Route, Source } from './source.js';
import { Telemetry } from './telemetry/telemetry.js';
import { TermWatch } from './term-watch.js';

/** A running relay, as `startRelay()` gives it. */
export interface Relay extends Probes {
  /** Where the health checks and metrics are served, if `http` is set. */
  readonly port: number | undefined;
  /** The console's address, if `http` and `admin` are set. */
  readonly consoleUrl: string | undefined;
  /** Lets the calls under way finish, records them and hands the lanes back. Never rejects. */
  stop(): Promise<void>;
}

/**
 * Starts delivering. It rejects on what only a person can mend, such as a wrong option or a missing
 * schema. If the source is merely down, it resolves, reports itself not ready and keeps trying.
 */
export function startRelay(options: FerryboxOptions = {}): Promise<Relay> {
  return startRelaySince(options, performance.now());
}

/** The same, for an application that began at `startedAt`, before it could start its relay. */
export async function startRelaySince(options: FerryboxOptions, startedAt: number): Promise<Relay> {
  const openAdmin = (): Admin => new Admin(options, { inRelay: true });
  const relay = new RunningRelay(checkOptions(options), openAdmin, startedAt);
  try {
    await relay.start();
  } catch (error) {
    await relay.stop();
    throw error;
  }
  return relay;
}

/** Flags that nothing waits for are gathered for this share of a poll. */
const GATHER_POLLS = 0.2;
const LONGEST_GATHER_MS = 25;
const SET_UP_PAUSE_MS = 1000;
const STUCK_AFTER_MS = 120_000;
/** For the last writes, once the calls have had their time. */
const CLOSE_MS = 1000;

class RunningRelay implements Relay {
  port: number | undefined;
  consoleUrl: string | undefined;

  readonly #stopping = new AbortController();
  readonly #overdue = new AbortController();
  readonly #server: RelayServer;
  readonly #pull: PullRoutes | undefined;
  /** Apart from the source's, so that slow searches and the relay's own operations take turns. */
  readonly #consoleAdmin: Admin;
  readonly #source: Source;
  readonly #routes: Route[] = [];
  readonly #beats: OutboxStore;
  #dispatcher: Dispatcher | undefined;
  #schedules: Promise<void> | undefined;
  #notStarted = 'The relay is starting';
  #stopped: Promise<void> | undefined;

  constructor(
    private readonly options: CheckedOptions,
    openAdmin: () => Admin,
    private readonly startedAt: number,
  ) {
    const { config, logger } = options;
    // One short of the pool, so that looks and small batches need not queue behind large ones.
    const work = shareStore(config, Math.max(1, config.poolSize - 1), { vital: true });
    const control = shareStore(config, config.poolSize, { vital: true });
    const telemetry = new Telemetry(config, logger);
    const doorbell = new Doorbell(() => this.#beats, config.leaseMs);
    const own = new Database(sourceUrl(config), 1, { sibling: work.db, listening: doorbell });
    this.#beats = new OutboxStore(own, config.schema);
    this.#source = {
      config,
      logger,
      work,
      control,
      gathering: new Gathering(control, Math.min(LONGEST_GATHER_MS, GATHER_POLLS * config.pollMs)),
      doorbell,
      telemetry,
      term: new TermWatch(control, logger),
      admin: openAdmin(),
      heartbeat: new Heartbeat(this.#beats, telemetry.outbox, doorbell, config.leaseMs, logger),
      stopping: this.#stopping.signal,
      overdue: this.#overdue.signal,
    };
    this.#consoleAdmin = openAdmin();
    const routes = config.admin && adminRoutes(this.#consoleAdmin, tokenAccess(config));
    const pulls = config.http && config.destinations.some(({ sink }) => sink === 'pull');
    const pull = (this.#pull = pulls ? new PullRoutes(config, logger) : undefined);
    this.#server = new RelayServer(this, { console: routes, pull: pull?.serve.bind(pull) });
    setMaxListeners(Infinity, this.#stopping.signal, this.#overdue.signal);
  }

  async start(): Promise<void> {
    const { config, sinks, logger } = this.options;
    for (const { destination, open } of sinks) {
      const sink = await open(config);
      if (sink) this.#routes.push({ destination, sink });
      else
        logger.warn(
          { destination: destination.name },
          'destination has no handlers in this process, and is left to another',
        );
    }
    if (config.http) this.port = await this.#server.listen(config.http);
    this.consoleUrl = this.#server.consoleUrl;

    try {
      await this.#connect();
    } catch (error) {
      if (!mayPass(error)) throw error;
      void this.#keepConnecting(error);
    }
  }

  live(): Checks {
    const silentMs = performance.now() - (this.#dispatcher?.polledAt ?? Infinity);
    const stuck = silentMs > STUCK_AFTER_MS && !this.#stopping.signal.aborted;
    return { relay: stuck ? down('The relay has stopped looking for work') : UP };
  }

  async ready(): Promise<Checks> {
    return { source: await checkSource(this.#source.control.db), relay: this.#progress() };
  }

  metrics({ timeoutMs }: { timeoutMs?: number } = {}): Promise<string> {
    return this.#source.telemetry.metrics.text(timeoutMs);
  }

  stop(): Promise<void> {
    return (this.#stopped ??= this.#stop());
  }

  get [RELAY_HANDLE](): RelayHandle {
    const { config } = this.options;
    return {
      url: sourceUrl(config),
      schema: config.schema,
      // Only a consumer can deliver what is pulled.
      destinations: config.destinations
        .filter(({ sink }) => sink !== 'pull')
        .map(({ name, onFailure }) => ({
          name,
          served: this.#routes.some(({ destination }) => destination.name === name),
          continues: onFailure === 'continue',
        })),
      notStarted: () => (this.#dispatcher ? undefined : this.#notStarted),
      wake: () => this.#dispatcher?.rang(),
    };
  }

  #progress(): Check {
    if (this.#stopping.signal.aborted) return down('The relay is stopping');
    if (!this.#dispatcher) return down(this.#notStarted);
    const { error } = this.#dispatcher;
    return error ? down(error) : UP;
  }

  async #connect(): Promise<void> {
    const source = this.#source;
    const { config, logger, work, term, heartbeat, telemetry, stopping } = source;
    await setUp(source, this.startedAt);
    const renamed = await firstNames(work);
    await term.refresh();
    if (stopping.aborted) return;

    const routes = this.#routes.map(({ destination, sink }) => ({
      destination: { ...destination, firstName: renamed.get(destination.name) ?? destination.name },
      sink,
    }));
    this.#dispatcher = new Dispatcher(source, routes);
    void this.#dispatcher.run();
    const destinations = this.#routes.map(({ destination }) => destination.name);
    heartbeat.start(destinations);
    telemetry.start(destinations, stopping);
    this.#schedules = new Schedules(source, routes).run();
    const captures = new CaptureWatch(telemetry.outbox, logger);
    void captures.run(config.pollMs, () => !term.current, stopping);
    logger.info({ destinations, port: this.port, console: this.consoleUrl }, 'relay started');
  }

  async #keepConnecting(firstError: unknown): Promise<void> {
    const { signal } = this.#stopping;
    const trouble = new Trouble(this.options.logger, 'warn', 'relay cannot start yet');
    for (let error = firstError; !this.#dispatcher && !signal.aborted;) {
      this.#notStarted = describeError(error);
      trouble.report({ error: this.#notStarted });
      try {
        await sleep(SET_UP_PAUSE_MS, undefined, { signal });
        await this.#connect();
      } catch (next) {
        error = next;
      }
    }
  }

  async #stop(): Promise<void> {
    const { config, logger, work, control, admin, heartbeat, telemetry } = this.#source;
    const jobs = this.#dispatcher?.jobs;
    this.#stopping.abort();
    this.#pull?.endWaits();

    if (jobs) {
      await within(config.shutdownTimeoutMs, jobs.finished()).catch(() => {
        logger.warn({}, 'deliveries outlasted the shutdown deadline, and will be sent again');
      });
      this.#overdue.abort(new Error('The relay is shutting down'));
      await within(CLOSE_MS, jobs.finished()).catch(() => undefined);
    }
    await Promise.allSettled([
      jobs?.close(),
      ...[work, control, admin, this.#consoleAdmin].map((part) => part.close()),
      this.#server.close().finally(() => this.#pull?.close()),
      within(CLOSE_MS, Promise.resolve(this.#schedules)).finally(async () => {
        await heartbeat.leave();
        await Promise.all([this.#beats.close(), telemetry.outbox.close()]);
      }),
      ...this.#routes.map(async ({ sink }) => within(CLOSE_MS, Promise.resolve(sink.close?.()))),
    ]);
    if (!jobs) return;
    logger.info({}, 'relay stopped');
    await within(CLOSE_MS, telemetry.tell({ type: 'relay.stopped' })).catch(() => undefined);
  }
}
