import { describeError, pause, within } from '#core';
import { outageMs } from './backoff.js';
import { Intake } from './intake.js';
import type { ConsumerSettings } from './options.js';

/** The state of a consumer that reads from a broker. */
export interface ConsumerStatus {
  /**
   * `standby`: another replica is reading. `holding`: the database is away, or a handler reports an
   * outage. `connecting`: the broker is away, or is not set up as the consumer needs.
   */
  readonly state: 'connecting' | 'consuming' | 'standby' | 'holding' | 'stopped';
  /** Why it is holding or connecting. */
  readonly error?: string;
  /** Messages in the parked table. Null if the database did not answer. */
  readonly parked: number | null;
  /** Those of them that wait for an operator. */
  readonly refused: number | null;
}

/** Reads from a broker into an inbox. As a provider in Nest, it starts and stops with the application. */
export interface InboxConsumer {
  /** Returns at once. The consumer keeps trying until its database and its broker are there. */
  start(): void;
  /** Lets running handlers finish, acknowledges their messages and disconnects. It is final. */
  stop(): Promise<void>;
  status(): Promise<ConsumerStatus>;
}

/** What a broker's reader is given. */
export interface Session {
  readonly intake: Intake;
  report(state: 'consuming' | 'standby'): void;
  /** The broker is away. An error that `read` throws needs this only to be known sooner. */
  lost(cause: unknown): void;
  /** Logs a loss, or a risk of one, that no consumer can prevent. */
  alarm(message: string): void;
}

/** What differs from one broker to the next. */
export interface Broker {
  readonly name: string;
  /** Text to keep out of logs. */
  readonly secrets: readonly string[];
  /**
   * Connects, and gives messages to the intake until its signal is aborted or the connection fails.
   * It ends only when every `take` has settled, so a long outage costs a message one delivery at most.
   */
  read(session: Session): Promise<void>;
}

const STATUS_TIMEOUT_MS = 2000;
// A connection that ends sooner counts as one more failure in a row.
const STEADY_MS = 10_000;

/** Keeps a broker connected to an intake. */
export class Consumer implements InboxConsumer {
  readonly #settings: ConsumerSettings;
  readonly #broker: Broker;
  readonly #intake: Intake;
  #link: Pick<ConsumerStatus, 'state' | 'error'> = { state: 'stopped' };
  #running: Promise<void> | undefined;

  constructor(settings: ConsumerSettings, broker: Broker) {
    this.#settings = settings;
    this.#broker = broker;
    this.#intake = new Intake(settings);
  }

  start(): void {
    this.#intake.start();
    this.#running ??= this.#run();
  }

  async stop(): Promise<void> {
    await Promise.all([this.#intake.stop(), this.#running]);
  }

  async status(): Promise<ConsumerStatus> {
    const counts = await within(STATUS_TIMEOUT_MS, this.#intake.parked.count()).catch(() => ({
      parked: null,
      refused: null,
    }));
    const error = this.#link.state === 'stopped' ? undefined : this.#intake.holding;
    return { ...(error === undefined ? this.#link : { state: 'holding', error }), ...counts };
  }

  onApplicationBootstrap(): void {
    this.start();
  }

  // The first of Nest's shutdown hooks, so that handlers finish while what they use is still open.
  onModuleDestroy(): Promise<void> {
    return this.stop();
  }

  async #run(): Promise<void> {
    const { signal } = this.#intake;
    const stopped = (): boolean => signal.aborted;
    const session: Session = {
      intake: this.#intake,
      report: (state) => this.#enter(state),
      lost: (cause) => this.#lose(cause),
      alarm: (message) => this.#log('error', message),
    };
    this.#link = { state: 'connecting' };
    for (let failures = 0; !stopped();) {
      const began = performance.now();
      try {
        await this.#intake.ready();
        await this.#broker.read(session);
      } catch (cause) {
        if (stopped()) break;
        failures = performance.now() - began > STEADY_MS ? 1 : failures + 1;
        this.#lose(cause);
        await pause(outageMs(cause, failures), signal);
      }
    }
    this.#link = { state: 'stopped' };
  }

  #enter(state: 'consuming' | 'standby'): void {
    if (this.#link.state === state) return;
    this.#link = { state };
    const { name } = this.#broker;
    this.#log(
      'info',
      state === 'consuming'
        ? `Reading from ${name}`
        : `Another process is reading from ${name}. This one takes over when that one ends`,
    );
  }

  #lose(cause: unknown): void {
    const { name, secrets } = this.#broker;
    const error = describeError(cause, secrets);
    if (this.#intake.signal.aborted || this.#link.error === error) return;
    this.#link = { state: 'connecting', error };
    this.#log('error', `Cannot read from ${name}. The consumer keeps trying`, { error });
  }

  #log(level: 'info' | 'error', message: string, fields = {}): void {
    const { logger, inbox } = this.#settings;
    logger[level]({ consumer: inbox.home.consumer, ...fields }, message);
  }
}
