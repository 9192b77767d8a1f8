import { FerryboxError } from '../../errors.js';

// A layer's objects are taken by shape, never by class: Ferrybox imports none of these libraries,
// and an application can load two copies of one.

export const ISOLATION_LEVELS = ['read committed', 'repeatable read', 'serializable'] as const;
export type IsolationLevel = (typeof ISOLATION_LEVELS)[number];

/** Runs one statement, with `$1` for its first value, and gives its rows. */
export type Run = (sql: string, values: unknown[]) => Promise<unknown[]>;

/** The connection goes on to serve other transactions, and a statement that comes late must not join one of those. */
export interface Life {
  ended: boolean;
}

export interface Opening {
  readonly level: IsolationLevel | undefined;
  /** Once it has ended, what `work` was given must refuse every statement. */
  readonly life: Life;
}

/** All that Ferrybox knows of one data layer. */
export interface Layer<Db = unknown, Trx = unknown> {
  /** Whether this is any object of the layer's, in a transaction or not. */
  owns(given: unknown): boolean;
  /** Whether that object can begin transactions, each on a connection of its own. */
  opens(given: Db): boolean;
  open<T>(db: Db, work: (trx: Trx) => Promise<T>, opening: Opening): Promise<T>;
  /** Set if `open` itself rejects when PostgreSQL answers COMMIT with a rollback. */
  readonly seesRollback?: true;
  /** It throws if the object is plainly no open transaction. */
  join(given: Trx): Run;
  /** For a layer whose `Run` cannot take several statements. */
  script?(trx: Trx, sql: string): PromiseLike<unknown>;
  /** For a layer that does not work with a plain SAVEPOINT. */
  savepoint?<T>(trx: Trx, work: (inner: Trx) => Promise<T>): Promise<T>;
  /** For a layer with a unit of work. `forget` also empties its identity map. */
  flush?(trx: Trx, forget: boolean): Promise<void>;
}

export function notInTransaction(
  given: string,
  remedy = 'Pass the trx of db.transaction().execute(), or a pg client after BEGIN',
): FerryboxError {
  return new FerryboxError(
    'not_in_transaction',
    `Ferrybox needs the transaction that writes your state, but was given ${given}. ${remedy}.`,
  );
}

export function hasEnded(): FerryboxError {
  return new FerryboxError(
    'not_in_transaction',
    'The transaction has ended, so the statement was refused. Await each query and each append() before its callback returns or throws.',
  );
}

export function aborted(): FerryboxError {
  return new FerryboxError(
    'transaction_aborted',
    'The transaction was rolled back, because a statement in it failed and the error was caught. Let the error through, or use ON CONFLICT or a savepoint.',
  );
}

/** The object, with some properties replaced for those who hold the result. */
export function overlay<T extends object>(target: T, own: object): T {
  const holderOf = (name: PropertyKey): object => (Object.hasOwn(own, name) ? own : target);
  return new Proxy(target, {
    get: (_, name): unknown => Reflect.get(holderOf(name), name),
    set: (_, name, value) => Reflect.set(holderOf(name), name, value),
  });
}

/** Values that any driver takes as pg would. postgres.js encodes an array's elements again or mistakes their type, and it refuses `undefined`. */
export function portable(values: readonly unknown[]): unknown[] {
  const isScalar = (value: unknown): boolean => value === null || typeof value !== 'object';
  const element = (value: string | number | boolean | null = null): string =>
    value === null ? 'null' : `"${String(value).replace(/["\\]/g, '\\$&')}"`;
  return values.map((value = null) =>
    Array.isArray(value) && value.every(isScalar) ? `{${value.map(element).join(',')}}` : value,
  );
}
