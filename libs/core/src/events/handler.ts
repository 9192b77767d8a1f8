import type { DataLayer, TransactionOf } from '../writer/data-layers.js';
import type { Contract } from './define-event.js';
import type { NewEvent } from './new-event.js';
import type { EventOf } from './read-event.js';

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

interface BatchContext {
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

interface LayerContext<Db> extends BatchContext {
  /** The batch's transaction, in the data layer of the destination's `db`. */
  readonly trx: TransactionOf<Db>;
}

/**
 * All of it runs in the transaction that records the event, so await each call.
 * With the type of the destination's `db` as `Db`, it has `trx` too.
 */
export type ProjectionContext<Db extends DataLayer | undefined = undefined> = [Db] extends [
  undefined,
]
  ? BatchContext
  : LayerContext<Db>;

export interface Handler<C extends Contract = Contract, Context = HandlerContext> {
  readonly contract: C;
  /** The sink of the destinations that can call it. */
  readonly sink: 'handler' | 'projection';
  handle(event: EventOf<C>, context: Context): unknown;
}

export type Projection<C extends Contract = Contract> = Handler<C, ProjectionContext>;

/** Binds a function to a contract. Returning confirms the event; throwing has it tried again. */
export function defineHandler<C extends Contract>(
  contract: C,
  handle: (event: EventOf<C>, context: HandlerContext) => unknown,
): Handler<C> {
  return { contract, sink: 'handler', handle };
}

/** Binds a function that keeps a read model to a contract. Each event takes effect exactly once. */
export function defineProjection<
  C extends Contract,
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- it lets a handler ask for `trx`
  Context extends ProjectionContext = ProjectionContext,
>(contract: C, handle: (event: EventOf<C>, context: Context) => unknown): Projection<C> {
  return { contract, sink: 'projection', handle };
}
