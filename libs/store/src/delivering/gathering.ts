import { setTimeout as sleep } from 'node:timers/promises';
import type { CallOptions } from '#clients/postgres';
import { codeOf } from '#core';
import type { Session } from '../session.js';

/** Each call takes a lock or two, and the server has room for some thousands. */
const MOST_CALLS = 64;
const MOST_UNDER_WAY = 3;
const SHORTEST_WAIT_MS = 2;
const TIMES_KEPT = 16;
/** The server has rolled the statement back. With a lost connection, it may have committed. */
const ROLLED_BACK = /^(?!08|57P)\d[\dA-Z]{4}$|^(P0|FB|XX)\d{3}$/;

type Rows = unknown[][];

interface Call {
  readonly destination: string;
  /** The schema whose function it calls. */
  readonly quoted: string;
  readonly values: readonly unknown[];
  readonly resolve: (rows: Rows) => void;
  readonly reject: (error: unknown) => void;
}

/** The calls of one SQL function that wait, from any destinations, and go as one statement. */
export class Line {
  #waiting: Call[] = [];
  #underWay = 0;
  #sentAt = 0;
  #usualMs = 0;
  /** How long the last statements took. It starts as zeros, so a few slow ones prove nothing. */
  readonly #times = Array<number>(TIMES_KEPT).fill(0);
  #timer: NodeJS.Timeout | undefined;

  /** A statement begins beside another once that has taken `patience` times as long as usual. */
  constructor(
    private readonly on: Session,
    private readonly name: string,
    private readonly patience: number,
    private readonly limits: CallOptions & { readonly mostCalls?: number } = {},
  ) {}

  get quickestMs(): number {
    return Math.min(...this.#times);
  }

  call(destination: string, values: readonly unknown[], quoted = this.on.quoted): Promise<Rows> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ destination, quoted, values, resolve, reject }) === 1)
        setImmediate(() => this.#sendIfDue());
    });
  }

  async value<Value>(destination: string, values: readonly unknown[]): Promise<Value> {
    return (await this.call(destination, values))[0]?.[0] as Value;
  }

  #sendIfDue(): void {
    clearTimeout(this.#timer);
    while (this.#waiting.length > 0 && this.#underWay < MOST_UNDER_WAY) {
      const dueAt = this.#sentAt + Math.max(SHORTEST_WAIT_MS, this.patience * this.#usualMs);
      const waitMs = this.#underWay === 0 ? 0 : dueAt - performance.now();
      if (waitMs > 0) {
        this.#timer = setTimeout(() => this.#sendIfDue(), waitMs);
        return;
      }
      void this.#send(this.#waiting.splice(0, this.limits.mostCalls ?? MOST_CALLS));
    }
  }

  async #send(calls: Call[]): Promise<void> {
    const sentAt = (this.#sentAt = performance.now());
    this.#underWay++;
    // In one order, so that the statements of two relays cannot deadlock.
    await this.#run(calls.sort((a, b) => a.destination.localeCompare(b.destination, 'en')));
    this.#underWay--;
    this.#times.push(performance.now() - sentAt);
    this.#times.shift();
    // One statement that hangs must not teach it to wait long.
    const tookMs = Math.min(performance.now() - sentAt, 4 * this.#usualMs + SHORTEST_WAIT_MS);
    this.#usualMs += (tookMs - this.#usualMs) / 4;
    // Not at once, so that those who got an answer can join the next statement.
    if (this.#waiting.length > 0) setImmediate(() => this.#sendIfDue());
  }

  async #run(calls: readonly Call[]): Promise<void> {
    const all: unknown[] = [];
    const selects = calls.map(({ quoted, values }, index) => {
      const places = values.map((value) => `$${all.push(value)}`).join(', ');
      return `select *, ${index} from ${quoted}.${this.name}(${places})`;
    });
    try {
      const rows = await this.on.run<unknown[]>(selects.join(' union all '), all, {
        rowMode: 'array',
        timeoutMs: this.limits.timeoutMs,
        prepare: calls.length === 1,
      });
      const answers = calls.map((): Rows => []);
      for (const row of rows) answers[row.pop() as number]?.push(row);
      calls.forEach(({ resolve }, index) => resolve(answers[index] ?? []));
    } catch (error) {
      // One destination's error is not the others'.
      if (calls.length > 1 && ROLLED_BACK.test(codeOf(error)))
        for (const call of calls) void this.#run([call]);
      else for (const { reject } of calls) reject(error);
    }
  }
}

/** Joins what a relay's destinations ask of the source, so that its statements do not grow with their number. */
export class Gathering {
  readonly reads: Line;
  readonly crowdings: Line;
  readonly lastLooks: Line;
  readonly counts: Line;
  readonly confirmations: Line;
  readonly errors: Line;
  readonly watchedCalls: Line;
  /** Resolves shortly, at the same moment for all who wait, so that what they then ask goes together. */
  readonly nextTick: () => Promise<void>;

  constructor(on: Session, tickMs: number) {
    this.nextTick = ticker(tickMs);
    this.reads = new Line(on, 'read_deliveries', 0.5);
    this.crowdings = new Line(on, 'find_crowding', 0.5);
    this.lastLooks = new Line(on, 'may_send', 0.5);
    this.counts = new Line(on, 'count_batches', 2);
    this.confirmations = new Line(on, 'record_confirmations', 2);
    this.errors = new Line(on, 'record_errors', 2);
    this.watchedCalls = new Line(on, 'record_call', 0.5);
  }
}

export function ticker(tickMs: number): () => Promise<void> {
  let tick: Promise<void> | undefined;
  return () => (tick ??= sleep(tickMs).finally(() => (tick = undefined)));
}
