import { hasMethod } from '../../is-a.js';
import { aborted, failedCheck, type Layer, notInTransaction, portable } from './layer.js';
import { guardExtensions, movedOut } from './prisma-extensions.js';

/** The `tx` of Prisma's `$transaction()`. */
export interface PrismaTransaction {
  $queryRawUnsafe(sql: string, ...values: unknown[]): PromiseLike<unknown>;
}

export interface PrismaDatabase {
  $connect(): unknown;
  $transaction(work: never): unknown;
}

interface Client extends PrismaTransaction {
  $executeRawUnsafe(sql: string): PromiseLike<unknown>;
  $transaction<T>(work: (tx: Client) => Promise<T>, options: object): Promise<T>;
}

const LEVELS = {
  'read committed': 'ReadCommitted',
  'repeatable read': 'RepeatableRead',
  serializable: 'Serializable',
};

// The longest that a timer takes. Prisma's own limits, of 2 s for a connection and 5 s for the work,
// would fail a slow handler on every try, and a duplicate that waits for it.
const NO_LIMIT_MS = 2 ** 31 - 1;

const trusted = new WeakSet<Client>();

const isRoot = (client: Client): boolean => hasMethod(client, '$connect');

export const prisma: Layer<Client, Client> = {
  owns: (given) => hasMethod(given, '$queryRawUnsafe'),
  opens: isRoot,

  // Prisma hides its connection and what COMMIT answered, so the server is asked afterwards.
  async open(client, work, { level }) {
    guardExtensions(client);
    const { result, id } = await client.$transaction(
      async (tx) => {
        if (!trusted.has(client)) await refuseIfMoved(tx);
        trusted.add(client);
        return {
          result: await work(tx),
          id: await textOf(tx, 'pg_current_xact_id_if_assigned()').catch(failedCheck),
        };
      },
      { isolationLevel: level && LEVELS[level], maxWait: NO_LIMIT_MS, timeout: NO_LIMIT_MS },
    );
    if (id && (await textOf(client, 'pg_xact_status($1::text::xid8)', id)) !== 'committed')
      throw aborted();
    return result;
  },

  join(tx) {
    if (isRoot(tx)) {
      throw notInTransaction(
        'the root Prisma client',
        'Pass the tx of prisma.$transaction(async (tx) => ...)',
      );
    }
    guardExtensions(tx);
    return (sql, values) => rowsOf(tx, sql, portable(values));
  },

  script: (tx, sql) => tx.$executeRawUnsafe(sql),
};

async function rowsOf(client: Client, sql: string, values: unknown[]): Promise<unknown[]> {
  const rows = await client.$queryRawUnsafe(sql, ...values);
  // Prisma batches the raw statements of one tick. If one of them fails, the others give undefined.
  if (!rows) throw aborted();
  return rows as unknown[];
}

async function textOf(client: Client, call: string, ...values: string[]): Promise<string | null> {
  const rows = await rowsOf(client, `select ${call}::text as text`, values);
  return (rows as [{ text: string | null }])[0].text;
}

/** For what `guardExtensions` cannot see, such as a move to another client. The inbox's record would outlive a rollback there. */
async function refuseIfMoved(tx: Client): Promise<void> {
  const id = (): Promise<unknown> => textOf(tx, 'pg_current_xact_id()');
  if ((await id()) !== (await id())) throw movedOut('statements');
}
