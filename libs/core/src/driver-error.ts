interface PrismaCause {
  readonly originalCode?: string;
  readonly originalMessage?: string;
  readonly detail?: string;
  readonly column?: string;
}

interface Wrapper {
  readonly name?: unknown;
  readonly code?: unknown;
  /** TypeORM. */
  readonly driverError?: unknown;
  /** Sequelize. */
  readonly original?: unknown;
  /** Drizzle, which has the error as its cause. */
  readonly query?: unknown;
  readonly params?: unknown;
  readonly cause?: PrismaCause;
  /** Prisma: with a driver adapter, or with its own engine. */
  readonly meta?: { driverAdapterError?: Wrapper; code?: string; message?: string };
}

const PRISMA_RAW_QUERY_FAILED = 'P2010';

/** The driver's error inside that of a data layer, with PostgreSQL's own code and message. Any other is returned as it is. */
export function driverError(error: unknown): unknown {
  const outer = Object(error) as Wrapper;
  const { meta } = outer;
  const { originalCode, originalMessage, detail, column } =
    (meta?.driverAdapterError ?? outer).cause ?? {};
  if (originalCode) return rebuilt(originalMessage, { code: originalCode, detail, column });
  if (outer.code === PRISMA_RAW_QUERY_FAILED && meta?.code)
    return rebuilt(meta.message, { code: meta.code });
  if (outer.query && outer.params) return outer.cause ?? error;
  if (typeof outer.name === 'string' && outer.name.startsWith('Sequelize'))
    return outer.original ?? error;
  return outer.driverError ?? error;
}

/** Prisma keeps only some fields of the driver's error. */
function rebuilt(message: string | undefined, fields: object): Error {
  return Object.assign(new Error(message), { severity: 'ERROR', ...fields });
}
