import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { textArray } from '#core/database/arrays.js';
import { only, type Query } from '#core/database/database.js';
import { codeOf, FerryboxError } from '#core/errors.js';
import {
  audited,
  type Context,
  invalidRequest,
  parseRequest,
  PATIENT,
  readChunk,
  type RunOptions,
} from '../context.js';
import { badLine, type Input } from './lines.js';
import { type Batch, readExport } from './read-export.js';

export interface LoadRequest {
  /** What `export` wrote, such as a readable stream. */
  readonly input: Input;
  readonly dryRun?: boolean;
}

export interface LoadOptions extends RunOptions {
  /** Called now and then with what it has to wait for. */
  readonly onWait?: (reason: string) => void;
}

export interface LoadReport {
  readonly dryRun: boolean;
  readonly loaded: number;
  /** Events that were here already. */
  readonly present: number;
  /** The destinations that get loaded events, and how many. */
  readonly destinations: readonly { readonly destination: string; readonly events: number }[];
}

interface Outcome {
  readonly loaded: number;
  readonly destinations: LoadReport['destinations'];
}

const schema = z.strictObject({
  input: z.custom<Input>(
    (input) =>
      typeof input === 'object' &&
      [Symbol.asyncIterator, Symbol.iterator].some((method) => method in Object(input)) &&
      !ArrayBuffer.isView(input),
    'must be a readable stream, or a list of strings or buffers',
  ),
  dryRun: z.boolean().default(false),
});

const [REFUSED, LOCK_TIMEOUT, UNIQUE_VIOLATION] = ['FB007', '55P03', '23505'];
const PAUSE_MS = 200;

/** Each batch commits on its own. Safe to stop at any point, and to run again. */
export async function loadEvents(
  context: Context,
  request: LoadRequest,
  options: LoadOptions,
): Promise<LoadReport> {
  const { input, dryRun } = parseRequest(schema, request);
  const transact = audited(context);
  const run: Query = (sql, values) =>
    dryRun ? readChunk(context, sql, values) : transact((query) => query(sql, values));
  const sql = outcomeSql(context.schema, dryRun ? 'check_load' : 'load');

  let [loaded, present] = [0, 0];
  const owed = new Map<string, number>();
  try {
    for await (const batch of readExport(input)) {
      const values = [batch.sources, textArray(batch.lines.map(({ text }) => text))];
      const outcome = await besideWriters(() => run<Outcome>(sql, values), options).then(
        only,
        async (error: unknown) => {
          throw (await blameLine(context, batch, error)) ?? error;
        },
      );
      loaded += outcome.loaded;
      present += batch.lines.length - outcome.loaded;
      for (const { destination, events } of outcome.destinations)
        owed.set(destination, (owed.get(destination) ?? 0) + events);
      options.onProgress?.({ done: loaded + present, fraction: null });
    }
  } catch (cause) {
    if (!(cause instanceof FerryboxError)) throw cause;
    const kept =
      loaded === 0 || dryRun
        ? 'Nothing was loaded.'
        : `${loaded} events were loaded before that, and a second run passes over them.`;
    throw new FerryboxError(cause.code, `${cause.message} ${kept}`);
  }
  const destinations = [...owed.keys()]
    .sort()
    .map((destination) => ({ destination, events: owed.get(destination) ?? 0 }));
  return { dryRun, loaded, present, destinations };
}

function outcomeSql(schema: string, call: string): string {
  return `with kinds as materialized (
      select type, origin, count(*) as events from ${schema}.${call}($1, $2::text[]::jsonb[]) group by 1, 2)
    select (select coalesce(sum(events), 0)::integer from kinds) as loaded, coalesce(json_agg(owed), '[]') as destinations
    from (
      select d.name as destination, sum(k.events) as events
      from ${schema}.destinations d join kinds k on ${schema}.takes_loaded(d, k.type, k.origin) group by 1) owed`;
}

/** Tries again while a writer holds a key, and after one has taken an id at the same moment. */
async function besideWriters<T>(
  work: () => Promise<T>,
  { signal, onWait }: LoadOptions,
): Promise<T> {
  for (let races = 0; ;) {
    signal?.throwIfAborted();
    try {
      return await work();
    } catch (error) {
      if (codeOf(error) === LOCK_TIMEOUT) {
        onWait?.('Waiting for a transaction that has one of these keys locked');
      } else if (codeOf(error) !== UNIQUE_VIOLATION || ++races > 3) throw error;
    }
    await sleep(PAUSE_MS);
  }
}

// Valid JSON that PostgreSQL cannot hold, by the code of its error.
const UNSTORABLE: Readonly<Record<string, string>> = {
  '22P05': "it holds \\u0000, or a character that the database's encoding lacks. Remove that",
  '22P02': 'it holds half a surrogate pair, such as \\ud83d alone. Remove that',
  '22003': 'it holds a number too large or too small for PostgreSQL. Make that a string',
  '22009': 'it has a time whose offset is out of range. Give it in UTC',
  '54001': 'it is nested past the limit of 100 levels. Flatten it',
};

async function blameLine(
  { db }: Context,
  { lines }: Batch,
  error: unknown,
): Promise<Error | undefined> {
  if (codeOf(error) === REFUSED) {
    const { message, detail } = error as Error & { detail?: string };
    const line = lines[Number(detail) - 1];
    return line ? badLine(line.number, message) : invalidRequest(message);
  }
  if (!UNSTORABLE[codeOf(error)]) return undefined;
  for (const { number, text } of lines) {
    const problem = await db
      .query(
        `select count((value #>> '{}')::timestamptz) from jsonb_each($1) where key like '%At'`,
        [text],
        PATIENT,
      )
      .then(
        () => undefined,
        (cause: unknown) => UNSTORABLE[codeOf(cause)],
      );
    if (problem) return badLine(number, `${problem}.`);
  }
  return undefined;
}
