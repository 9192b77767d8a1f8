import { sql } from 'kysely';
import { plainArray, storable } from '#clients/postgres';
import type { CallResult, DueEvent, SealedEndpoint } from '#core/sink';
import { LeasedDeliveries } from '../delivering/deliveries.js';
import { Line } from '../delivering/gathering.js';
import type { Delivery } from '../delivering/row.js';
import type { Due } from '../delivering/work.js';
import type { OutboxStore } from '../session.js';

export interface DueEndpoint extends Due {
  readonly lane: number;
  readonly revision: string;
  readonly failing: boolean;
}

/** A relay has disabled an endpoint. */
export interface Disabling {
  readonly endpointId: string;
  readonly tenant: string;
  readonly reason: 'gone' | 'failing';
  readonly error: string;
  readonly at: string;
}

/** What `find_endpoint_work()` says. An endpoint is named as in its deliveries. */
export interface EndpointWork {
  readonly due: DueEndpoint[] | null;
  readonly unwanted: string[] | null;
  readonly untold: Disabling[] | null;
  readonly wake_ms: number | null;
  readonly spent_ms: number;
}

/** When a whole endpoint rests, for how long, and when it is disabled. */
export interface FailureRules {
  readonly strikes: number;
  readonly initialMs: number;
  readonly maxMs: number;
  readonly disableAfterMs: number;
}

const SWEEP = { timeoutMs: 60_000 };

/** The endpoints of one destination, as a relay uses them. What many ask at once goes as one statement. */
export class EndpointRecords {
  readonly #openings: Line;
  readonly #lastLooks: Line;
  readonly #attempts: Line;

  /** Sweeps go by `work`, so that calls do not queue behind them. */
  constructor(
    private readonly work: OutboxStore,
    control: OutboxStore,
    private readonly destination: string,
    private readonly rules: FailureRules,
  ) {
    this.#openings = new Line(control, 'open_endpoint', 0.5);
    this.#lastLooks = new Line(control, 'may_call_endpoint', 0.5);
    this.#attempts = new Line(control, 'record_attempt', 0.5);
  }

  /** `teller` is the relay's id, if it has a listener. */
  findWork(lanes: readonly number[], teller: string | null): Promise<EndpointWork> {
    const values = [this.destination, plainArray(lanes), teller];
    return this.work.row('find_endpoint_work', values, SWEEP);
  }

  /** Marks some of their deliveries as missed, and returns how many. */
  miss(names: readonly string[]): Promise<number> {
    return this.work.value('miss_deliveries', [names]);
  }

  /** False if another relay tells of it, or its row is locked. */
  async takeOn({ endpointId, at }: Disabling, teller: string): Promise<boolean> {
    const taken = await this.work
      .rows(sql`update @schema@.endpoints set teller = ${teller} where id = (
      select id from @schema@.endpoints
      where id = ${endpointId} and disabled_at = ${at} and untold and @schema@.may_tell(${teller}, teller)
      for no key update skip locked) returning id`);
    return taken.length > 0;
  }

  /** False if its row is locked, as it waits for no tenant's transaction. */
  async told({ endpointId, at }: Disabling): Promise<boolean> {
    const same = sql`select id from @schema@.endpoints where id = ${endpointId} and disabled_at = ${at}`;
    const locked = await this.work.rows(sql`with told as (
        update @schema@.endpoints set untold = false, teller = null where id = (${same} for no key update skip locked) returning id)
      ${same} except select id from told`);
    return locked.length === 0;
  }

  /** Null while it must not be called. */
  open(name: string): Promise<SealedEndpoint | null> {
    return this.#openings.value(name, [name]);
  }

  /** Null if it has changed since that revision, or must not be called now. */
  maySend(
    leaseId: string,
    name: string,
    revision: string,
    deliveries: readonly Delivery[],
  ): Promise<string[] | null> {
    const seqs = plainArray(deliveries.map(({ event }) => event.seq));
    return this.#lastLooks.value(name, [leaseId, name, deliveries[0]?.term.id, seqs, revision]);
  }

  /** Gives the reason, if this call has disabled the endpoint. */
  async record(
    name: string,
    revision: string,
    { seq, id: eventId, type, attempt }: DueEvent,
    result: CallResult,
  ): Promise<Disabling['reason'] | null> {
    const call = { ...(await storableResult(this.work, result)), seq, eventId, type };
    const json = JSON.stringify({ ...call, first: attempt === 1 });
    return this.#attempts.value(name, [name, revision, json, JSON.stringify(this.rules)]);
  }
}

export async function storableResult({ db }: OutboxStore, result: CallResult): Promise<CallResult> {
  const { error, answer } = result;
  return {
    ...result,
    error: error && (await storable(db, error)),
    answer: answer && (await storable(db, answer)),
  };
}

/** One endpoint's rows in `deliveries`. Its last look before a call covers the endpoint too. */
export class EndpointDeliveries extends LeasedDeliveries {
  constructor(
    private readonly lastLook: (deliveries: readonly Delivery[]) => Promise<string[]>,
    ...rest: ConstructorParameters<typeof LeasedDeliveries>
  ) {
    super(...rest);
  }

  override maySend(deliveries: readonly Delivery[]): Promise<string[]> {
    return this.lastLook(deliveries);
  }
}
