import { randomUUID } from 'node:crypto';
import { driverError } from '../driver-error.js';
import {
  codeOf,
  type ErrorCode,
  FerryboxError,
  isMissingObject,
  NOT_PERMITTED,
  outdatedSchema,
} from '../errors.js';
import {
  CANCEL_KEY_RULE,
  CREATED,
  type EventOptions,
  isCancelKey,
  type NewEvent,
  validating,
  withOptions,
} from '../events/new-event.js';
import { withRawJson } from '../json/raw.js';
import { withTrace } from '../events/tracing.js';
import { LIMITS } from '../limits.js';
import { quote } from '../path.js';
import { checkSchemaName, DEFAULT_SCHEMA } from '../schema-name.js';
import { join, type Transaction } from './data-layers.js';
import { hasEnded } from './layers/layer.js';
import { isIdleInTransaction } from './layers/pg.js';
import { COMMITTED, RECEIPT } from './receipts.js';

/** The options of `new Outbox()`. */
export interface OutboxOptions {
  /** Default `outbox`. */
  readonly schema?: string;
}

/** The options of `append()` that can apply to every event of a batch. */
export type BatchOptions = Pick<
  EventOptions,
  'metadata' | 'occurredAt' | 'deliverAt' | 'cancelKey' | 'origin'
>;

const SQL_ERRORS: Readonly<Record<string, ErrorCode>> = {
  FB001: 'invalid_event',
  FB002: 'version_conflict',
  FB003: 'id_conflict',
};

// Some drivers declare every string as text and every number as bigint, so they need casts. Through
// text, because postgres.js encodes again what is bound to JSON or to a time.
const AS_JSON = '::text::jsonb';
const AS_TIME = '::text::timestamptz';

type Argument = readonly [value: unknown, cast?: string];

// A busy client cannot know that it is in a transaction: a ROLLBACK may be queued ahead of this statement,
// which would then commit on its own. Only a transaction that is older than the statement can have
// an id already. One that has written nothing yet is given its id and a mark here. The second try looks
// for the mark, as by then the connection may be in somebody else's transaction.
const firstTry = (mark: string): string =>
  `case when pg_current_xact_id_if_assigned() is not null then true
   else set_config('ferrybox.append', ${mark}, true) || pg_current_xact_id() is null end`;
const secondTry = (mark: string): string => `current_setting('ferrybox.append', true) = ${mark}`;

/** Appends events to the caller's transaction. It has no connection of its own. */
export class Outbox {
  readonly #schema: string;

  constructor(options: OutboxOptions = {}) {
    const { schema = DEFAULT_SCHEMA, ...unknown } = options;
    const [stray] = Object.keys(unknown);
    if (stray !== undefined) {
      throw new FerryboxError(
        'invalid_config',
        `${quote(stray)} is not an option of Outbox. Its only option is schema.`,
      );
    }
    this.#schema = checkSchemaName(schema);
  }

  /** Appends one event, and returns its id. Options override those given to `create()`. */
  append(trx: Transaction, event: NewEvent, options?: EventOptions): Promise<string>;
  /** Appends the events in their order, in one round trip, and returns their ids. */
  append(trx: Transaction, events: readonly NewEvent[], options?: BatchOptions): Promise<string[]>;
  async append(
    trx: Transaction,
    given: NewEvent | readonly NewEvent[],
    options?: EventOptions,
  ): Promise<string | string[]> {
    if (!Array.isArray(given)) {
      const [id] = await this.write(trx, [prepare(given, options)]);
      return id as string;
    }
    checkBatchOptions(options);
    return this.write(
      trx,
      Array.from(given, (event) => prepare(event, options)),
    );
  }

  /**
   * Cancels the scheduled events that have this `cancelKey`, if the transaction commits. Returns how
   * many it cancelled in time. No destination gets those events.
   */
  async cancel(trx: Transaction, cancelKey: string): Promise<number> {
    if (!isCancelKey(cancelKey))
      throw new FerryboxError('invalid_request', `The cancelKey ${CANCEL_KEY_RULE}.`);
    return this.withdraw(trx, cancelKey);
  }

  /** @internal Stands for the events with ids of their own that this transaction has appended so far. */
  async receipt(trx: Transaction): Promise<string> {
    return (await this.#ask(trx, RECEIPT, []))[0] as string;
  }

  /** @internal Those of the receipts whose events are sure to have committed. */
  committed(trx: Transaction, receipts: readonly string[]): Promise<string[]> {
    return this.#ask(trx, COMMITTED, [receipts.join()]);
  }

  async #ask(trx: Transaction, sql: string, values: unknown[]): Promise<string[]> {
    try {
      return valuesOf(await join(trx)(sql, values));
    } catch (cause) {
      throw explain(cause, this.#schema);
    }
  }

  /** @internal The in-memory outbox replaces this. */
  protected write(trx: Transaction, events: readonly NewEvent[]): Promise<string[]> {
    const [first] = events;
    return events.length === 1 && first && !first.cancelKey
      ? this.#call(trx, 'add_event', argumentsOf(first), 1)
      : this.#call(trx, 'append_many', [[batchJson(events), AS_JSON]], events.length);
  }

  /** @internal And this. */
  protected async withdraw(trx: Transaction, cancelKey: string): Promise<number> {
    return Number((await this.#call(trx, 'cancel', [[cancelKey]], 1))[0]);
  }

  /** Calls a function that returns `count` values. */
  async #call(trx: Transaction, name: string, given: Argument[], count: number): Promise<string[]> {
    try {
      const run = join(trx);
      const isIdlePg = isIdleInTransaction(trx);
      const { list, values } = bind(given, !isIdlePg);
      const select = `select "${this.#schema}".${name}(${list}) as id`;
      if (isIdlePg) return valuesOf(await run(select, values));

      const marked = [...values, randomUUID()];
      for (const guard of [firstTry, secondTry]) {
        const rows = await run(`${select} where ${guard(`$${marked.length}`)}`, marked);
        if (rows.length === count) return valuesOf(rows);
      }
      throw hasEnded();
    } catch (cause) {
      throw explain(cause, this.#schema);
    }
  }
}

/** By position, as a driver can be set to rename columns. */
function valuesOf(rows: unknown[]): string[] {
  return rows.map((row) => Object.values(row as Record<string, string>)[0] as string);
}

function explain(cause: unknown, schema: string): unknown {
  if (cause instanceof FerryboxError) return cause;
  const code = codeOf(cause);
  const { message } = Object(driverError(cause)) as Error;
  const ours = SQL_ERRORS[code];
  if (ours) return new FerryboxError(ours, message, { cause });
  if (code === NOT_PERMITTED) {
    return new FerryboxError(
      'not_permitted',
      `The database role may not append (${message}). As the schema's owner, run: select ${schema}.grant_writer('<role>').`,
      { cause },
    );
  }
  if (!isMissingObject(code)) return cause;
  return outdatedSchema(schema, cause);
}

function argumentsOf(event: NewEvent): Argument[] {
  return [
    [event.type],
    [event.key],
    [event.payloadJson, AS_JSON],
    [event.schemaVersion, '::int'],
    [event.id, '::uuid'],
    [event.expectedVersion, '::bigint'],
    [event.metadataJson, AS_JSON],
    [event.occurredAt, AS_TIME],
    [event.tombstone || null],
    [event.origin],
    [event.deliverAt, AS_TIME],
  ];
}

/** The server plans the statement each time, and every cast adds to that. So a null has none, nor has pg. */
function bind(given: readonly Argument[], withCasts: boolean): { list: string; values: unknown[] } {
  const values: unknown[] = [];
  const items = given.map(([value, cast = '']) =>
    value === null ? 'null' : `$${values.push(value)}${withCasts ? cast : ''}`,
  );
  return { list: items.join(', '), values };
}

export function checkEvent(given: unknown): NewEvent {
  if (!(CREATED in Object(given))) {
    throw new FerryboxError(
      'invalid_event',
      'append() takes events made by a contract. Pass OrderPlaced.create(payload), not the payload.',
    );
  }
  return given as NewEvent;
}

function prepare(given: unknown, options: EventOptions | undefined): NewEvent {
  const event = checkEvent(given);
  return withTrace(options ? validating(event.type, () => withOptions(event, options)) : event);
}

function checkBatchOptions({ id, expectedVersion, tombstone }: EventOptions = {}): void {
  if ((id ?? expectedVersion ?? tombstone) === undefined) return;
  throw new FerryboxError(
    'invalid_event',
    'id, expectedVersion and tombstone belong to one event. In a batch, pass them to create().',
  );
}

function batchJson(events: readonly NewEvent[]): string {
  let bytes = 0;
  const items = events.map((event) => {
    const fields = {
      type: event.type,
      key: event.key,
      schema_version: event.schemaVersion,
      id: event.id,
      expected_version: event.expectedVersion,
      occurred_at: event.occurredAt,
      tombstone: event.tombstone,
      origin: event.origin,
      deliver_at: event.deliverAt,
      cancel_key: event.cancelKey ?? undefined,
    };
    const item = withRawJson(fields, {
      payload: event.payloadJson,
      metadata: event.metadataJson ?? 'null',
    });
    bytes += Buffer.byteLength(item);
    if (bytes <= LIMITS.appendBytes) return item;
    throw new FerryboxError(
      'invalid_event',
      `One call to append() takes at most ${LIMITS.appendBytes} bytes. Split the events over several calls in the same transaction.`,
    );
  });
  return `[${items.join(',')}]`;
}
