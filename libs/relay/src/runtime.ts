import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Admin } from '#admin';
import { type Check, down, UP } from '#clients/postgres';
import { describeError, type Logger, ofOutbox, type RelayHandle, Trouble, within } from '#core';
import { type Config, invalidConfig, sourceUrl } from '#core/config';
import { CaptureWatch } from '#migration/capture-watch';
import type { Setup } from '#options';
import { firstNames, type OutboxStore, shareStore } from '#store';
import { Gathering } from '#store/delivering';
import { Dispatcher } from './dispatcher.js';
import type { ByteBudget } from './drain/byte-budget.js';
import type { Hall } from './endpoints/hall.js';
import { Heartbeat } from './heartbeat.js';
import { PullRoutes } from './http/pull.js';
import type { OpenSinks } from './open-sinks.js';
import { checkOptions, type FerryboxOptions } from './options.js';
import { Schedules } from './schedules/schedules.js';
import { mayPass, setUp } from './set-up.js';
import type { SourceDatabase } from './source-database.js';
import type { Route, Source } from './source.js';
import { Telemetry } from './telemetry/telemetry.js';
import { TermWatch } from './term-watch.js';

/** Flags that nothing waits for are gathered for this share of a poll. */
const GATHER_POLLS = 0.2;
const LONGEST_GATHER_MS = 25;
const SET_UP_PAUSE_MS = 1000;
/** So that the many outboxes of a database, while they wait for a migration, try 50 times a second in all. */
const SET_UP_PAUSE_FOR_EACH_MS = 20;
const STUCK_AFTER_MS = 120_000;
/** For the last writes, once the calls have had their time. */
const CLOSE_MS = 1000;

/** What a relay gives to each of its outboxes. */
export interface Host {
  readonly logger: Logger;
  readonly budget: ByteBudget;
  readonly hall: Hall;
  readonly sinks: OpenSinks;
  /** For the line that says that it has started. */
  readonly addresses: () => { port: number | undefined; console: string | undefined };
  readonly databaseOf: (config: Config, pooled: OutboxStore) => SourceDatabase;
  /** The name under which it delivers the outbox with this id, if it does. */
  readonly nameOf: (outboxId: string) => string | undefined;
}

const servesPulls = ({ http, destinations }: Config): boolean =>
  http !== undefined && destinations.some(({ sink }) => sink === 'pull');

/** All that a relay runs for one outbox. */
export class Runtime {
  /** Undefined without the option `outboxes`. */
  readonly name: string | undefined;
  readonly pull: PullRoutes | undefined;
  /** Apart from the source's, so that slow searches and the relay's own operations take turns. */
  readonly consoleAdmin: Admin;
  readonly database: SourceDatabase;

  readonly #stopping = new AbortController();
  readonly #overdue = new AbortController();
  readonly #sinks: Setup['sinks'];
  readonly #source: Source;
  readonly #routes: Route[] = [];
  readonly #releases: (() => Promise<void>)[] = [];
  #dispatcher: Dispatcher | undefined;
  #schedules: Promise<void> | undefined;
  #feeds: Promise<void>[] = [];
  #notStarted = 'The relay is starting';
  #opening: Promise<void> | undefined;
  #callsEnded: Promise<void> | undefined;
  #stopped: Promise<void> | undefined;

  constructor(
    options: FerryboxOptions,
    private readonly host: Host,
  ) {
    const { config, sinks } = checkOptions(options);
    const { outbox, poolSize } = config;
    const logger = ofOutbox(host.logger, outbox);
    [this.name, this.#sinks] = [outbox, sinks];
    // First, as it may refuse a token, and nothing would close what came before it.
    this.pull = servesPulls(config) ? new PullRoutes(config, logger) : undefined;

    // One of several outboxes cannot fill the pool.
    const share = outbox === undefined ? poolSize : Math.ceil(poolSize / 2);
    // One short of that, so that looks and small batches need not queue behind large ones.
    const work = shareStore(config, Math.max(1, share - 1), { vital: true });
    const control = shareStore(config, share, { vital: true, brief: true });
    const database = (this.database = host.databaseOf(config, control));
    const { beats, doorbell } = database.join(config);
    const telemetry = new Telemetry(config, logger, database.statusReads);
    this.#source = {
      config,
      logger,
      work,
      control,
      gathering: new Gathering(control, Math.min(LONGEST_GATHER_MS, GATHER_POLLS * config.pollMs)),
      doorbell,
      telemetry,
      term: new TermWatch(control, logger),
      admin: new Admin(options, { inRelay: true }),
      heartbeat: new Heartbeat(
        beats,
        telemetry.outbox,
        doorbell,
        config.leaseMs,
        logger,
        database.sharedBeats,
      ),
      budget: host.budget,
      hall: host.hall,
      scheduled: database.scheduled,
      restMs: (lookMs) => (doorbell.shared ? database.restMs(lookMs) : 0),
      stopping: this.#stopping.signal,
      overdue: this.#overdue.signal,
    };
    this.consoleAdmin = new Admin(options, { inRelay: true });
    setMaxListeners(Infinity, this.#stopping.signal, this.#overdue.signal);
  }

  /** Loads the sinks' clients and reads their secrets. */
  open(): Promise<void> {
    return (this.#opening ??= this.#open());
  }

  /**
   * Resolves after one try, and keeps trying if that failed. Unless it is `patient`, it rejects instead on what
   * only a person can mend. What it registers gets the events since `startedAt`.
   */
  async start(startedAt: number, patient: boolean): Promise<void> {
    try {
      await this.#connect(startedAt);
    } catch (error) {
      if (!patient && !mayPass(error)) throw error;
      void this.#keepConnecting(startedAt, error);
    }
  }

  get stuck(): boolean {
    const silentMs = performance.now() - (this.#dispatcher?.polledAt ?? Infinity);
    return silentMs > STUCK_AFTER_MS && !this.#stopping.signal.aborted;
  }

  /** Once it delivers. */
  get outboxId(): string | undefined {
    return this.#dispatcher && this.#source.term.current?.outboxId;
  }

  progress(): Check {
    if (this.#stopping.signal.aborted) return down('The relay is stopping');
    if (!this.#dispatcher) return down(this.#notStarted);
    const { error } = this.#dispatcher;
    return error ? down(error) : UP;
  }

  metrics(timeoutMs: number | undefined): Promise<string> {
    return this.#source.telemetry.metrics.text(timeoutMs);
  }

  get handle(): RelayHandle {
    const { config } = this.#source;
    return {
      outbox: this.name,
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

  /** The first part of `stop()`: it begins no more calls, and gives those under way their time. */
  endCalls(): Promise<void> {
    return (this.#callsEnded ??= this.#endCalls());
  }

  /** `answered` is called once the calls have ended, and resolves when no request needs the pull routes any more. */
  stop(answered = (): Promise<void> => Promise.resolve()): Promise<void> {
    return (this.#stopped ??= this.#stop(answered));
  }

  async #open(): Promise<void> {
    const { config, logger } = this.#source;
    for (const { destination, open } of this.#sinks) {
      const sink = await open(config);
      if (sink) {
        this.#routes.push({ destination, sink });
        const { sink: given } = destination;
        this.#releases.push(this.host.sinks.hold(typeof given === 'string' ? sink : given));
      } else
        logger.warn(
          { destination: destination.name },
          'destination has no handlers in this process, and is left to another',
        );
    }
  }

  async #connect(startedAt: number): Promise<void> {
    const source = this.#source;
    const { config, logger, work, term, heartbeat, telemetry, stopping } = source;
    await setUp(source, startedAt, this.database.migrations);
    const renamed = await firstNames(work);
    const current = await term.refresh();
    if (stopping.aborted) return;
    const twin = current && this.host.nameOf(current.outboxId);
    if (twin !== undefined) {
      throw invalidConfig(
        `this is the same outbox as "${twin}". Correct its database or schema. If it is a copy that should be a separate system, run "ferrybox restored --separate" on it`,
      );
    }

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
    const feeding = { ...config, logger, stopping, outboxId: () => term.current?.outboxId };
    this.#feeds = routes.flatMap(
      ({ destination: { types }, sink }) => sink.feed?.({ ...feeding, types }) ?? [],
    );
    logger.info({ destinations, ...this.host.addresses() }, 'relay started');
  }

  async #keepConnecting(startedAt: number, firstError: unknown): Promise<void> {
    const { signal } = this.#stopping;
    const trouble = new Trouble(this.#source.logger, 'warn', 'relay cannot start yet');
    for (let error = firstError; !this.#dispatcher && !signal.aborted;) {
      this.#notStarted = describeError(error);
      trouble.report({ error: this.#notStarted });
      try {
        const pauseMs = Math.max(
          SET_UP_PAUSE_MS,
          this.database.outboxes * SET_UP_PAUSE_FOR_EACH_MS,
        );
        await sleep(pauseMs, undefined, { signal });
        await this.#connect(startedAt);
      } catch (next) {
        error = next;
      }
    }
  }

  async #endCalls(): Promise<void> {
    const { config, logger } = this.#source;
    const jobs = this.#dispatcher?.jobs;
    this.#stopping.abort();
    this.pull?.endWaits();
    await this.#opening?.catch(() => undefined);

    if (jobs) {
      await within(config.shutdownTimeoutMs, jobs.finished()).catch(() => {
        logger.warn({}, 'deliveries outlasted the shutdown deadline, and will be sent again');
      });
      this.#overdue.abort(new Error('The relay is shutting down'));
      await within(CLOSE_MS, jobs.finished()).catch(() => undefined);
    }
  }

  async #stop(answered: () => Promise<void>): Promise<void> {
    const { logger, work, control, admin, heartbeat, doorbell, telemetry } = this.#source;
    const jobs = this.#dispatcher?.jobs;
    await this.endCalls();
    await Promise.allSettled([
      jobs?.close(),
      within(CLOSE_MS, Promise.all(this.#feeds)),
      ...[work, control, admin, this.consoleAdmin].map((part) => part.close()),
      answered().finally(() => this.pull?.close()),
      within(CLOSE_MS, Promise.resolve(this.#schedules)).finally(async () => {
        await heartbeat.leave();
        await Promise.all([
          within(CLOSE_MS, this.database.leave(doorbell)),
          telemetry.outbox.close(),
        ]);
      }),
      ...this.#releases.map((release) => release()),
    ]);
    if (!jobs) return;
    logger.info({}, 'relay stopped');
    await within(CLOSE_MS, telemetry.tell({ type: 'relay.stopped' })).catch(() => undefined);
  }
}
