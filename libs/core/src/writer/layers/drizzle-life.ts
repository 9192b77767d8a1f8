import { BEGIN_OR_ROLLBACK, COMMIT, textOf } from './commit.js';
import { hasEnded, type Life, type Run } from './layer.js';

// Drizzle's `tx` does not know that it has ended, and goes on sending to its connection, whoever has
// that now. So from the first `tx` that it sees, Ferrybox notes when each transaction's callback ends.

interface PgClient {
  query: (statement: unknown, ...rest: unknown[]) => unknown;
}

export interface Session {
  readonly client: PgClient | { unsafe: unknown };
  prepareQuery: (
    query: { sql: string; params: unknown[] },
    ...rest: unknown[]
  ) => { execute: (...args: unknown[]) => Promise<unknown[] | { rows: unknown[] }> };
}

// Registered symbols, as an application can load two copies of the package.
const LIFE = Symbol.for('ferrybox.drizzle.life');
const WATCHED = Symbol.for('ferrybox.drizzle.watched');

interface Tx {
  readonly session: Session;
  /** `outer` is the transaction that a savepoint is in. */
  [LIFE]?: Life & { readonly outer?: Tx };
}

interface Opener {
  transaction?: (this: Partial<Tx>, work: (tx: Tx) => unknown, ...rest: unknown[]) => unknown;
  [WATCHED]?: true;
}

const latestOn = new WeakMap<object, Life>();
const guarded = new WeakSet<Session>();

/** Runs statements in this transaction, and in no other. */
export function drizzleSender(given: unknown): Run {
  const tx = given as Tx;
  const { session } = tx;
  watch(session);
  watch(tx);
  // Through its session, as `tx.execute()` takes parameters only in Drizzle's own classes.
  const send: Run = async (sql, params) => {
    const query = session.prepareQuery({ sql, params }, undefined, undefined, false);
    const result = await query.execute();
    return Array.isArray(result) ? result : result.rows;
  };

  return async (sql, params) => {
    const state = stateOf(tx);
    if (state === 'open') return send(sql, params);
    if (state === 'ended' || latestOn.get(session.client)?.ended === false) throw hasEnded();
    if ('unsafe' in session.client) return sendInTurn(send, sql, params);
    guardCommit(session, session.client);
    return send(sql, params);
  };
}

/** It is unknown for the few transactions that began before the first was seen. */
function stateOf({ [LIFE]: life }: Tx): 'open' | 'ended' | 'unknown' {
  if (!life) return 'unknown';
  if (life.ended) return 'ended';
  return life.outer ? stateOf(life.outer) : 'open';
}

/** A session's `transaction()` begins a transaction, and that of a `tx` a savepoint. */
export function watch(instance: Session | Tx): void {
  const prototype = Object.getPrototypeOf(instance) as Opener;
  const { transaction } = prototype;
  if (!transaction || Object.hasOwn(prototype, WATCHED)) return;
  prototype[WATCHED] = true;
  prototype.transaction = function (work, ...rest): unknown {
    const outer = this.session ? (this as Tx) : undefined;
    const watched = async (tx: Tx): Promise<unknown> => {
      const life = { ended: false, outer };
      tx[LIFE] = life;
      if (!outer) latestOn.set(tx.session.client, life);
      try {
        return await work(tx);
      } finally {
        life.ended = true;
      }
    };
    return transaction.call(this, watched, ...rest);
  };
}

/**
 * postgres.js holds a statement back while one with parameters is under way, in a queue that only its
 * own transaction empties. So if a later statement is answered first, that transaction has ended.
 */
function sendInTurn(send: Run, sql: string, params: unknown[]): Promise<unknown[]> {
  const overtaken = send('select $1::text', [''])
    .then(() => send('select', []))
    .then(() => Promise.reject(hasEnded()));
  return Promise.race([send(sql, params), overtaken]);
}

// A serialization failure, since running the transaction again is the remedy.
const FAIL_INSTEAD = `rollback; do $$ begin raise serialization_failure using message =
  'Rolled back, because a late append() of an earlier Drizzle transaction ran in this one. Await each append(), and try again.'; end $$`;

/** With pg, only the COMMIT shows whose transaction this is. That of another must not take the event along. */
function guardCommit(session: Session, client: PgClient): void {
  if (guarded.has(session)) return;
  guarded.add(session);
  const [{ prepareQuery }, { query }] = [session, client];
  let ownCommit = false;
  session.prepareQuery = (statement, ...rest): ReturnType<Session['prepareQuery']> => {
    ownCommit ||= COMMIT.test(statement.sql);
    return prepareQuery.call(session, statement, ...rest);
  };
  client.query = (statement, ...rest): unknown => {
    const text = textOf(statement);
    const commits = COMMIT.test(text);
    if (commits || BEGIN_OR_ROLLBACK.test(text)) {
      [session.prepareQuery, client.query] = [prepareQuery, query];
      guarded.delete(session);
    }
    return query.call(client, commits && !ownCommit ? FAIL_INSTEAD : statement, ...rest);
  };
}
