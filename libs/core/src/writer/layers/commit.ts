import { aborted, type Life } from './layer.js';

/** The pg client beneath a layer's transaction. */
export interface Connection {
  query: (
    statement: unknown,
    ...rest: unknown[]
  ) => Promise<{ command?: string; rows?: unknown[] }>;
}

type Callback = (error: unknown, result?: unknown) => void;

export const COMMIT = /^\s*(commit|end)\b/i;
export const BEGIN_OR_ROLLBACK = /^\s*(begin|start|abort|rollback(?!.*\bto\b))\b/i;

export const textOf = (statement: unknown): string =>
  (statement as { text?: string }).text ?? String(statement);

/**
 * PostgreSQL answers the COMMIT of a failed transaction with "ROLLBACK", which the layers take for
 * a success. This makes that answer an error. It lasts as long as the client's transaction.
 */
export function watchCommit(client: Connection, life: Life): void {
  const { query } = client;
  const commit = async (statement: unknown): ReturnType<typeof query> => {
    life.committed = false;
    const answer = await query.call(client, statement);
    if (answer.command !== 'COMMIT') throw aborted();
    life.committed = true;
    return answer;
  };
  client.query = (statement, ...rest): ReturnType<typeof query> => {
    const commits = COMMIT.test(textOf(statement));
    if (commits || BEGIN_OR_ROLLBACK.test(textOf(statement))) client.query = query;
    if (!commits) return query.call(client, statement, ...rest);

    const answer = commit(statement);
    const callback = rest.find((arg) => typeof arg === 'function') as Callback | undefined;
    if (callback) answer.then((result) => callback(null, result), callback);
    return answer;
  };
}
