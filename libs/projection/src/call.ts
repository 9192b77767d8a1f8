import pg from 'pg';
import type { Compilable, ProjectionContext } from '#core/events';
import type { WriteContext } from '#core/sink';
import { flush } from '#core/writer';
import type { Open } from './home.js';

const BEFORE_FIRST_WORD = /[\s;]+|--.*|\/\*[^]*?\*\//gy;
const ENDS_TRANSACTION =
  /^(commit|end|abort|prepare\s+transaction|rollback(?!\s+((work|transaction)\s+)?to\b))\b/i;

// Values are parsed as in the application's own pools. The extended protocol takes one statement only.
const AS_USERS_EXPECT = { types: pg.types, queryMode: 'extended' } as const;

/** Calls a handler with a context that works only until it returns. Gives what it appended. */
export async function callHandler(
  { query, trx, layered }: Open,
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
        throw new Error(
          "The projection's handler has returned, so its context can no longer be used. Await each call on its context.",
        );
      signal.throwIfAborted();
      return work();
    })();
    // The server's own errors abort the transaction, unless the handler has a savepoint for them.
    started.push(call.catch((error: unknown) => 'severity' in Object(error) || unsent.push(error)));
    return call;
  }

  const context: ProjectionContext = {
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
  };
  Object.defineProperty(
    context,
    'trx',
    layered ? { value: trx, enumerable: true } : { get: noLayer },
  );

  try {
    await handle(context);
  } finally {
    open = false;
    await Promise.all(started);
  }
  if (unsent.length > 0) throw unsent[0];
  // So that a handler finds the same rows, however the events fall into batches.
  await flush(trx, { forget: true });
  return appended;
}

function noLayer(): never {
  throw new Error(
    "The projection's handler asked for trx, but its destination has no db. Set db to your data layer, or use query.",
  );
}
