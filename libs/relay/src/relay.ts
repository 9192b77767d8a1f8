import { tokenAccess } from '#admin/access';
import { routesOver } from '#admin/routes';
import { down, firstUp, UP } from '#clients/postgres';
import { describeError, RELAY_HANDLE, type RelayHandle, within } from '#core';
import {
  type CheckedEntry,
  type Deployment,
  type Directory,
  inOutbox,
  lookUp,
  optionsOfOutbox,
  type OutboxEntry,
  parseDeployment,
  PerOutbox,
} from '#core/config';
import { jsonLogger } from '#core/json-logger';
import { ByteBudget } from './drain/byte-budget.js';
import { Hall } from './endpoints/hall.js';
import type { Checks, Probes } from './http/probes.js';
import { pullRouter } from './http/pull.js';
import { RelayServer } from './http/server.js';
import { inTurn } from './in-turn.js';
import { OpenSinks } from './open-sinks.js';
import type { FerryboxOptions } from './options.js';
import { type Host, Runtime } from './runtime.js';
import { SourceDatabase } from './source-database.js';
import { joinMetrics, metricsOfFaulty } from './telemetry/metrics.js';

/** A start waits no longer for the next of several outboxes, which may be locked or silent. They go on trying. */
const START_PATIENCE_MS = 10_000;

/** A running relay, as `startRelay()` gives it. */
export interface Relay extends Probes {
  /** Where the health checks and metrics are served, if `http` is set. */
  readonly port: number | undefined;
  /** The console's address, if `http` and `admin` are set. */
  readonly consoleUrl: string | undefined;
  /** The names of the outboxes that it has now. Empty without the option `outboxes`. */
  readonly outboxes: readonly string[];
  /**
   * Starts delivering from one more outbox. It rejects and adds nothing on what only a person can mend, such as
   * a missing schema. If the database is merely down, it resolves and keeps trying.
   */
  addOutbox(name: string, outbox: OutboxEntry): Promise<void>;
  /** Stops one outbox as `stop()` does, and changes nothing in it. The others go on. */
  removeOutbox(name: string): Promise<void>;
  /**
   * Adds, removes and restarts outboxes until it has exactly these. It keeps trying those that cannot start.
   * One whose options have a mistake is listed as down, or stays as it was if it is running.
   * The call then rejects, once the others have changed.
   */
  setOutboxes(outboxes: Readonly<Record<string, OutboxEntry>>): Promise<void>;
  /** Lets the calls under way finish, records them and hands the lanes back. Never rejects. */
  stop(): Promise<void>;
}

/**
 * Starts a relay in this process. It rejects if a person must fix something, such as a wrong option or
 * a missing schema. If the source is only down, it resolves, reports that it is not ready, and keeps
 * trying. With several `outboxes`, it keeps trying those that cannot start, and delivers for the
 * others.
 */
export function startRelay(options: FerryboxOptions = {}): Promise<Relay> {
  return startRelaySince(options, performance.now());
}

/** The same, for an application that began at `startedAt`, before it could start its relay. */
export async function startRelaySince(options: FerryboxOptions, startedAt: number): Promise<Relay> {
  const relay = new RunningRelay(options);
  try {
    await relay.start(startedAt);
  } catch (error) {
    await relay.stop();
    throw error;
  }
  return relay;
}

/** Waits for all of them, for as long as some keep ending. */
async function whileEnding(starts: readonly Promise<void>[]): Promise<void> {
  const left = new Set(starts);
  for (const start of starts) void start.then(() => left.delete(start));
  for (let before = Infinity; left.size > 0 && left.size < before;) {
    before = left.size;
    await within(START_PATIENCE_MS, Promise.race(left)).catch(() => undefined);
  }
}

/** What one process has, however many outboxes it serves. */
class RunningRelay implements Relay {
  port: number | undefined;
  consoleUrl: string | undefined;

  readonly #deployment: Deployment;
  readonly #runtimes: PerOutbox<Runtime, FerryboxOptions>;
  readonly #server: RelayServer;
  readonly #host: Host;
  /** They keep the user's own sinks open while there is no outbox. */
  readonly #releases: (() => Promise<void>)[] = [];
  /** The line in which whole lists of outboxes take turns. */
  readonly #lists = {};
  readonly #adding = new Map<string, Promise<void>>();
  #databases: SourceDatabase[] = [];
  #stopping = false;
  #stopped: Promise<void> | undefined;
  #serverClosed: Promise<void> | undefined;

  constructor(private readonly options: FerryboxOptions) {
    const deployment = (this.#deployment = parseDeployment(options));
    const access = deployment.admin && tokenAccess(deployment);
    const host = (this.#host = this.#newHost());
    this.#runtimes = new PerOutbox(
      options,
      (own) => new Runtime(own, host),
      (runtime) => runtime.stop(async () => (this.#stopping ? this.#closeServer() : undefined)),
      (name, mistake) => this.#log(name, mistake, 'outbox cannot start'),
    );

    const destinations = Object.values(options.destinations ?? {});
    const pulls = destinations.some(({ sink }) => sink === 'pull');
    this.#server = new RelayServer(this, {
      console: access && routesOver(this.#parts('consoleAdmin'), access),
      pull: pulls ? pullRouter(this.#parts('pull')) : undefined,
    });
    for (const { sink } of deployment.outboxes ? destinations : [])
      if (typeof sink !== 'string') this.#releases.push(host.sinks.hold(sink));
  }

  async start(startedAt: number): Promise<void> {
    const { http, outboxes } = this.#deployment;
    const runtimes = this.#runtimes;
    for (const runtime of runtimes.all) {
      await this.#named(runtime, runtime.open()).catch((error: unknown) => {
        if (runtime.name === undefined) throw error;
        return runtimes.fault(runtime.name, error);
      });
    }
    runtimes.refuseIfAllFaulty();
    if (http) this.port = await this.#server.listen(http);
    this.consoleUrl = this.#server.consoleUrl;
    const starts = runtimes.all.map((runtime) => runtime.start(startedAt, outboxes !== undefined));
    await (starts.length > 1 ? whileEnding(starts) : starts[0]);
  }

  get outboxes(): readonly string[] {
    return this.#runtimes.names ?? [];
  }

  addOutbox(name: string, outbox: OutboxEntry): Promise<void> {
    return this.#add(name, outbox);
  }

  removeOutbox(name: string): Promise<void> {
    return this.#runtimes.remove(name);
  }

  setOutboxes(outboxes: Readonly<Record<string, OutboxEntry>>): Promise<void> {
    return inTurn(this.#lists, async () => {
      const { gone, added } = this.#runtimes.changesTo(outboxes);
      // Before any is removed, so that a mistake in a changed outbox does not stop it.
      const opened: [string, CheckedEntry, Runtime][] = [];
      const mistakes = new Map<string, unknown>();
      for (const [name, entry] of added) {
        try {
          opened.push([name, entry, await this.#openAhead(name, entry)]);
        } catch (cause) {
          const mistake = inOutbox(name, cause);
          mistakes.set(name, mistake);
          if (lookUp(this.#runtimes, name).part)
            this.#log(
              name,
              mistake,
              "cannot apply the outbox's new options, so it keeps running with the old ones",
            );
          // If the relay has stopped meanwhile this rejects, and those that were opened must still be closed.
          else await this.#runtimes.fault(name, mistake, entry).catch(() => undefined);
        }
      }
      const results = await Promise.allSettled([
        ...gone.filter((name) => !mistakes.has(name)).map((name) => this.#runtimes.remove(name)),
        ...opened.map(([name, entry, runtime]) => this.#add(name, entry, runtime)),
      ]);
      for (const mistake of mistakes.values()) throw mistake;
      for (const result of results) if (result.status === 'rejected') throw result.reason;
    });
  }

  live(): Checks {
    const stuck = this.#runtimes.all.some((runtime) => runtime.stuck);
    return { relay: stuck ? down('The relay has stopped looking for work') : UP };
  }

  /** One outbox that is down must not take the process, and with it the others, out of service. */
  async ready(): Promise<Checks> {
    const runtimes = this.#runtimes.all;
    const source = await firstUp(runtimes.map(({ database }) => database.check()));
    if (this.#stopping) return { source, relay: down('The relay is stopping') };
    const checks = runtimes.map((runtime) => runtime.progress());
    const relay = checks.find(({ status }) => status === 'up') ?? checks[0] ?? UP;
    if (!this.#deployment.outboxes) return { source, relay };
    const waiting = runtimes.flatMap(({ name = '' }, at) =>
      checks[at]?.status === 'up' ? [] : name,
    );
    const { faulty } = this.#runtimes;
    const outboxes = { ...UP, total: this.outboxes.length, down: [...waiting, ...faulty] };
    return { source, relay, outboxes };
  }

  async metrics({ timeoutMs }: { timeoutMs?: number } = {}): Promise<string> {
    const { all, faulty } = this.#runtimes;
    const texts = [...all.map((one) => one.metrics(timeoutMs)), ...faulty.map(metricsOfFaulty)];
    return joinMetrics(await Promise.all(texts));
  }

  stop(): Promise<void> {
    return (this.#stopped ??= this.#stop());
  }

  get [RELAY_HANDLE](): RelayHandle[] {
    // A test must not take an outbox that never started for delivered.
    const runtimes = this.#runtimes;
    return (runtimes.names ?? [undefined]).map((name) => runtimes.get(name).handle);
  }

  #newHost(): Host {
    const { logger, logLevel } = this.#deployment;
    return {
      logger: logger ?? jsonLogger(logLevel),
      budget: new ByteBudget(),
      hall: new Hall(),
      sinks: new OpenSinks(),
      addresses: () => ({ port: this.port, console: this.consoleUrl }),
      databaseOf: (config, pooled) => {
        this.#databases = this.#databases.filter(({ outboxes }) => outboxes > 0);
        const known = this.#databases.find((database) => database.has(pooled));
        const database = known ?? new SourceDatabase(config);
        if (!known) this.#databases.push(database);
        return database;
      },
      nameOf: (id) => this.#runtimes.all.find(({ outboxId }) => outboxId === id)?.name,
    };
  }

  #parts<Name extends keyof Runtime>(part: Name): Directory<Runtime[Name]> {
    const runtimes = this.#runtimes;
    return {
      get names(): string[] | undefined {
        return runtimes.names;
      },
      get: (name) => runtimes.get(name)[part],
    };
  }

  /** Finds a token or secret that is missing or wrong. It connects to nothing. */
  async #openAhead(name: string, entry: OutboxEntry): Promise<Runtime> {
    const runtime = new Runtime(optionsOfOutbox(this.options, name, entry), this.#host);
    await runtime.open().catch(async (error: unknown) => {
      await runtime.stop();
      throw error;
    });
    return runtime;
  }

  /** One that was opened `ahead` is from a whole list, and so keeps trying whatever keeps it from starting. */
  async #add(name: string, entry: OutboxEntry, ahead?: Runtime): Promise<void> {
    const startedAt = performance.now();
    const wasFaulty = this.#runtimes.faulty.includes(name);
    let runtime: Runtime | undefined;
    try {
      runtime = await this.#runtimes.add(name, entry, ahead);
    } finally {
      if (!runtime) await ahead?.stop();
    }
    // It is there already, but its schema may still be in the making, or about to be found missing.
    if (!runtime) return this.#adding.get(name);
    const starting = runtime.open().then(() => runtime.start(startedAt, ahead !== undefined));
    const added = this.#named(runtime, starting).catch(async (error: unknown) => {
      if (!this.#stopping && this.#runtimes.all.includes(runtime))
        await (wasFaulty ? this.#runtimes.fault(name, error) : this.#runtimes.remove(name));
      throw error;
    });
    this.#adding.set(name, added);
    await added.finally(() => this.#adding.get(name) === added && this.#adding.delete(name));
  }

  #log(outbox: string, mistake: unknown, message: string): void {
    this.#host.logger.error({ outbox, error: describeError(mistake) }, message);
  }

  #named({ name }: Runtime, work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) => {
      throw inOutbox(name, error);
    });
  }

  /** While the relay stops, its server answers for as long as any outbox has calls. */
  #closeServer(): Promise<void> {
    return (this.#serverClosed ??= Promise.all(
      this.#runtimes.all.map((runtime) => runtime.endCalls()),
    ).then(() => this.#server.close()));
  }

  async #stop(): Promise<void> {
    this.#stopping = true;
    await Promise.all([this.#runtimes.close(), ...this.#releases.map((release) => release())]);
    await this.#closeServer();
  }
}
