import type { DataLayer, TransactionOf } from '../writer/data-layers.js';
import type { Contract } from './define-event.js';
import type { NewEvent } from './new-event.js';
import type { EventOf } from './read-event.js';

/** A handler's second argument, which describes the delivery and has its idempotency key. */
export interface HandlerContext {
  readonly destination: string;
  /** Which of `outboxes` the event is from. */
  readonly outbox?: string;
  /** A UUID that is the same whenever this destination gets this event, and for nothing else. */
  readonly idempotencyKey: string;
  /** 1 at first and after a reset, and one more after each error. */
  readonly attempt: number;
  /** Aborted when the call passes its timeout, or the relay its shutdown deadline. */
  readonly signal: AbortSignal;
}

/** A query of Kysely's, or of any builder that compiles to text and parameters. */
export interface Compilable {
  compile(): { readonly sql: string; readonly parameters: readonly unknown[] };
}

/** What `ProjectionContext` stands for without a type argument. */
export interface SqlProjectionContext {
  readonly destination: string;
  /** Which of `outboxes` the event is from. */
  readonly outbox?: string;
  /** Aborted when the batch passes its timeout, or the relay its shutdown deadline. */
  readonly signal: AbortSignal;
  /** Runs a statement, and returns its rows. */
  readonly query: <Row = Record<string, unknown>>(
    statement: string | Compilable,
    values?: readonly unknown[],
  ) => Promise<Row[]>;
  /** Appends follow-up events, caused by this one. It does nothing when the event is replayed. */
  readonly append: (events: NewEvent | readonly NewEvent[]) => Promise<void>;
}

/** What `ProjectionContext<Db>` stands for: it also has `trx`. */
export interface TrxProjectionContext<Db> extends SqlProjectionContext {
  /** The batch's transaction, in the data layer of the destination's `db`. */
  readonly trx: TransactionOf<Db>;
}

/**
 * A projection's second argument. Its calls run in the transaction that records the event, so await
 * each one. If `Db` is the type of the destination's `db`, it also has `trx`.
 */
export type ProjectionContext<Db extends DataLayer | undefined = undefined> = [Db] extends [
  undefined,
]
  ? SqlProjectionContext
  : TrxProjectionContext<Db>;

/** A function bound to a contract, as `defineHandler()` returns it. */
export interface Handler<C extends Contract = Contract, Context = HandlerContext> {
  readonly contract: C;
  /** The sink of the destinations that can call it. */
  readonly sink: 'handler' | 'projection';
  handle(event: EventOf<C>, context: Context): unknown;
}

/** A function bound to a contract, as `defineProjection()` returns it. */
export type Projection<C extends Contract = Contract> = Handler<C, ProjectionContext>;

/**
 * Binds a function to a contract. If the function returns, the event is confirmed. If it throws, the
 * event is retried.
 */
export function defineHandler<C extends Contract>(
  contract: C,
  handle: (event: EventOf<C>, context: HandlerContext) => unknown,
): Handler<C> {
  return { contract, sink: 'handler', handle };
}

/** Binds a contract to a function that updates a read model. Each event takes effect exactly once. */
export function defineProjection<
  C extends Contract,
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- it lets a handler ask for `trx`
  Context extends ProjectionContext = ProjectionContext,
>(contract: C, handle: (event: EventOf<C>, context: Context) => unknown): Projection<C> {
  return { contract, sink: 'projection', handle };
}
