import { hasMethod } from '../../is-a.js';
import { type Layer, notInTransaction, portable } from './layer.js';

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

const isRoot = (client: Client): boolean => hasMethod(client, '$connect');

export const prisma: Layer<Client, Client> = {
  owns: (given) => hasMethod(given, '$queryRawUnsafe'),
  opens: isRoot,

  open: (client, work, { level }) =>
    client.$transaction(work, {
      isolationLevel: level && LEVELS[level],
      maxWait: NO_LIMIT_MS,
      timeout: NO_LIMIT_MS,
    }),

  join(tx) {
    if (isRoot(tx)) {
      throw notInTransaction(
        'the root Prisma client',
        'Pass the tx of prisma.$transaction(async (tx) => ...)',
      );
    }
    return async (sql, values) => (await tx.$queryRawUnsafe(sql, ...portable(values))) as unknown[];
  },

  script: (tx, sql) => tx.$executeRawUnsafe(sql),
};
