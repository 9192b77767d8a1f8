import pg from 'pg';
import type { Query } from '#clients/postgres';
import type { Compilable, ProjectionContext } from '#core/events';
import type { WriteContext } from '#core/sink';

const BEFORE_FIRST_WORD = /[\s;]+|--.*|\/\*[^]*?\*\//gy;
const ENDS_TRANSACTION =
  /^(commit|end|abort|prepare\s+transaction|rollback(?!\s+((work|transaction)\s+)?to\b))\b/i;

// Values are parsed as in the application's own pools. The extended protocol takes one statement only.
const AS_USERS_EXPECT = { types: pg.types, queryMode: 'extended' } as const;

/** Calls a handler with a context that works only until it returns. Gives what it appended. */
export async function callHandler(
  query: Query,
  { destination, outbox, signal }: WriteContext,
  handle: (context: ProjectionContext) => Promise<void>,
): Promise<unknown[]> {
  const appended: unknown[] = [];
  const started: Promise<unknown>[] = [];
  const unsent: unknown[] = [];
  let open = true;

  /** A call that nobody awaits must not end the process, or pass for done. */
  function tracked<T>(work: () => T | Promise<T>): Promise<T> {
    const call = (async (): Promise<T> => {
      if (!open)
        throw new Error("The projection's handler has returned. Await each call on its context.");
      signal.throwIfAborted();
      return work();
    })();
    // The server's own errors abort the transaction, unless the handler has a savepoint for them.
    started.push(
      call.catch((error: unknown) => error instanceof pg.DatabaseError || unsent.push(error)),
    );
    return call;
  }

  try {
    await handle({
      destination,
      outbox,
      signal,
      query: <Row>(statement: string | Compilable, values: readonly unknown[] = []) =>
        tracked(() => {
          const { sql, parameters } =
            typeof statement === 'string'
              ? { sql: statement, parameters: values }
              : statement.compile();
          if (ENDS_TRANSACTION.test(sql.replace(BEFORE_FIRST_WORD, ''))) {
            throw new Error(
              'A projection must not end its transaction. Return to commit, or throw to roll back.',
            );
          }
          return query<Row>(sql, [...parameters], AS_USERS_EXPECT);
        }),
      append: (events) => tracked(() => [events].flat().forEach((event) => appended.push(event))),
    });
  } finally {
    open = false;
    await Promise.all(started);
  }
  if (unsent.length > 0) throw unsent[0];
  return appended;
}
