import { codeOf, FerryboxError } from '../../errors.js';

// A layer's objects are taken by shape, never by class: Ferrybox imports none of these libraries,
// and an application can load two copies of one.

export const NO_ACTIVE_TRANSACTION = '25P01';
const IN_FAILED_TRANSACTION = '25P02';

/** It fails if the transaction has failed, and also if there is none. */
export const CAN_COMMIT = 'savepoint ferrybox';

export const ISOLATION_LEVELS = ['read committed', 'repeatable read', 'serializable'] as const;
export type IsolationLevel = (typeof ISOLATION_LEVELS)[number];

/** Runs one statement, with `$1` for its first value, and gives its rows. */
export type Run = (sql: string, values: unknown[]) => Promise<unknown[]>;

/** The connection goes on to serve other transactions, and a statement that comes late must not join one of those. */
export interface Life {
  ended: boolean;
  /** The last check before COMMIT is on its way. A layer that cannot see COMMIT's answer lets nothing follow it. */
  sealed?: boolean;
  /** Set by a layer that runs the application's hooks after COMMIT, and so can still throw. */
  committed?: boolean;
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
  /** It must not resolve if PostgreSQL answers COMMIT with a rollback. */
  open<T>(db: Db, work: (trx: Trx) => Promise<T>, opening: Opening): Promise<T>;
  /** Set if `open` itself checks that the transaction can commit. */
  readonly checksItself?: true;
  /** For a layer with a unit of work. Its result throws if `work` has changed what the transaction will not write. */
  watchOutside?(db: Db): () => void;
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

export function endedItself(): FerryboxError {
  return new FerryboxError(
    'transaction_aborted',
    'The function that you passed to transaction() ended its transaction itself. Return to commit, or throw to roll back.',
  );
}

/** For a statement that only asks whether the transaction can still commit. */
export function failedCheck(error: unknown): never {
  if (codeOf(error) === NO_ACTIVE_TRANSACTION) throw endedItself();
  throw codeOf(error) === IN_FAILED_TRANSACTION ? aborted() : error;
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
