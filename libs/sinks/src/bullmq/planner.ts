import { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import { Job, type JobJson, Queue, type RedisClient } from 'bullmq';
import { Outage } from '#core/sink';
import type { BullmqSettings } from './options.js';

/** One of BullMQ's Lua scripts, and what BullMQ would call it with. */
export interface Plan {
  readonly lua: string;
  readonly keys: readonly string[];
  readonly values: readonly (string | Buffer)[];
}

export const unknownBullmq = (cause?: unknown): Outage =>
  new Outage(
    'The installed BullMQ adds jobs in a way that this version of Ferrybox does not know. Upgrade Ferrybox, or install BullMQ 6.9',
    { cause },
  );

interface Wanted {
  readonly id: string;
  readonly name: string;
  readonly json: string;
}

/** Its data is JSON already. Parsing that would round long numbers. */
class RawJob extends Job<string> {
  override asJSON(): JobJson {
    const { data } = this;
    this.data = '';
    return { ...super.asJSON(), data };
  }
}

type Script = { readonly lua: string; readonly numberOfKeys: number };

/** A client for BullMQ that has no server. It answers a command with the `Plan` for it. */
class Recorder extends EventEmitter {
  readonly status = 'ready';
  readonly isCluster = false;
  readonly options = {};
  readonly #commands = new Map<string, (args: Plan['values']) => Plan>();

  constructor() {
    super();
    // BullMQ knows a client by these, and calls none to add a job.
    for (const name of ['connect', 'disconnect', 'duplicate', 'multi', 'pipeline', 'scanStream'])
      Object.assign(this, { [name]: () => undefined });
  }

  defineCommand(name: string, { lua, numberOfKeys }: Script): void {
    const plan = (args: Plan['values']): Plan => ({
      lua,
      keys: args.slice(0, numberOfKeys) as string[],
      values: args.slice(numberOfKeys),
    });
    this.#commands.set(name, plan);
    // BullMQ 5 calls it as a method.
    Object.assign(this, { [name]: plan });
  }

  runCommand(name: string, args: Plan['values']): Plan | undefined {
    return this.#commands.get(name)?.(args);
  }

  // BullMQ 5 asks for the version even when it checks none, and then writes the queue's settings.
  info(): Promise<string> {
    return Promise.resolve('redis_version:7.0.0');
  }

  hmset(): void {}

  hset(): void {}
}

/**
 * Asks the installed BullMQ how it would add a job. `addBulk()` itself cannot do: it forgets a job's id
 * when the job is removed, and cannot check a mark in the same step.
 */
export class Planner {
  readonly #recorder = new Recorder();
  #queue: Queue | undefined;

  constructor(private readonly options: BullmqSettings) {}

  /** The plans differ only in their values. */
  async plan(jobs: readonly Wanted[]): Promise<Plan[]> {
    try {
      const plans = await this.#ask(jobs);
      if (jobs.every(({ json }, at) => fits(plans[at], plans[0], json))) return plans;
    } catch (cause) {
      // No event is to blame, so none may use up its attempts.
      throw unknownBullmq(cause);
    }
    throw unknownBullmq();
  }

  async #ask(jobs: readonly Wanted[]): Promise<Plan[]> {
    const queue = (this.#queue ??= new Queue(this.options.queue, {
      connection: this.#recorder,
      prefix: this.options.prefix,
      skipVersionCheck: true,
      skipMetasUpdate: true,
    }));
    await queue.waitUntilReady();
    const client = this.#recorder as unknown as RedisClient;
    const plans: unknown[] = await Promise.all(
      jobs.map(({ id, name, json }) => {
        const options = { ...this.options.jobOptions, jobId: id };
        return new RawJob(queue, name, json, options, id).addJob(client);
      }),
    );
    return plans as Plan[];
  }
}

const fits = (plan: Plan | undefined, first: Plan | undefined, json: string): boolean =>
  typeof plan?.lua === 'string' &&
  plan.lua === first?.lua &&
  isDeepStrictEqual(plan.keys, first.keys) &&
  plan.values.length === first.values.length &&
  plan.values.includes(json) &&
  plan.values.every((value) => typeof value === 'string' || Buffer.isBuffer(value));
