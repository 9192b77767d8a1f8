import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { codeOf, FerryboxError, invalidRequest, parseRequest } from '#core';
import type { Input } from '#core/text';
import { readDestinations } from '#store';
import {
  audited,
  chunked,
  type Loaded,
  loadLines,
  LOCK_TIMEOUT,
  type RunOptions,
  tryLine,
} from '#store/operating';
import type { Context } from '../context.js';
import { flag } from '../request.js';
import { badLine, type Batch, readExport } from './read-export.js';

/** The argument of `Admin.load()`. */
export interface LoadRequest {
  /** What `export` wrote, such as a readable stream. */
  readonly input: Input;
  readonly dryRun?: boolean;
}

/** The result of `Admin.load()`. */
export interface LoadReport {
  readonly dryRun: boolean;
  readonly loaded: number;
  /** Events that were here already. */
  readonly present: number;
  /** The destinations that get loaded events, and how many. */
  readonly destinations: readonly { readonly destination: string; readonly events: number }[];
}

const schema = z.strictObject({
  input: z.custom<Input>(
    (input) =>
      typeof input === 'object' &&
      [Symbol.asyncIterator, Symbol.iterator].some((method) => method in Object(input)) &&
      !ArrayBuffer.isView(input),
    'must be a readable stream, or a list of strings or buffers',
  ),
  dryRun: flag,
});

const UNIQUE_VIOLATION = '23505';
const PAUSE_MS = 200;

/** Each batch commits on its own. Safe to stop at any point, and to run again. */
export async function loadEvents(
  context: Context,
  request: LoadRequest,
  options: RunOptions,
): Promise<LoadReport> {
  const { input, dryRun } = parseRequest(schema, request);
  await checkShielded(context);
  const transact = dryRun ? chunked(context.outbox) : audited(context);

  let [loaded, present] = [0, 0];
  const owed = new Map<string, number>();
  try {
    for await (const batch of readExport(input)) {
      const lines = batch.lines.map(({ text }) => text);
      const load = (): Promise<Loaded> =>
        transact((trx) => loadLines(trx, batch.sources, lines, dryRun));
      const outcome = await besideWriters(load, options).catch(async (error: unknown) => {
        throw (await blameLine(context, batch, error)) ?? error;
      });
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
        : `${loaded} events were loaded before that, and a second run will not load them twice.`;
    throw new FerryboxError(cause.code, `${cause.message} ${kept}`);
  }
  const destinations = [...owed.keys()]
    .sort()
    .map((destination) => ({ destination, events: owed.get(destination) ?? 0 }));
  return { dryRun, loaded, present, destinations };
}

/** The stored options decide, so a destination that is marked only in the configuration is not spared. */
async function checkShielded({ outbox, config }: Context): Promise<void> {
  const shielded = config.destinations.filter(({ sideEffect, imports }) => sideEffect || !imports);
  const exposed = (await readDestinations(outbox)).find(
    ({ name, imports, sideEffect }) =>
      imports && !sideEffect && shielded.some((one) => one.name === name),
  );
  if (!exposed) return;
  throw invalidRequest(
    `"${exposed.name}" would get the events, because its sideEffect or imports is not yet registered as it is configured. Run "ferrybox migrate" first.`,
  );
}

/** Tries again while a writer holds a key, and after one has taken an id at the same moment. */
async function besideWriters<T>(
  work: () => Promise<T>,
  { signal, onWait }: RunOptions,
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

const REFUSED = 'FB007';

// Valid JSON that PostgreSQL cannot hold, by the code of its error.
const UNSTORABLE: Readonly<Record<string, string>> = {
  '22P05': "it holds \\u0000, or a character that the database's encoding lacks. Remove that",
  '22P02': 'it holds half a surrogate pair, such as \\ud83d alone. Remove that',
  '22003': 'it holds a number too large or too small for PostgreSQL. Make that a string',
  '22009': 'it has a time whose offset is out of range. Give it in UTC',
  '54001': 'it is nested past the limit of 100 levels. Flatten it',
};

/** Gives an error of PostgreSQL's about a batch its line, if one caused it. */
async function blameLine(
  { outbox }: Context,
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
    const problem = await tryLine(outbox, text).then(
      () => undefined,
      (cause: unknown) => UNSTORABLE[codeOf(cause)],
    );
    if (problem) return badLine(number, `${problem}.`);
  }
  return undefined;
}
