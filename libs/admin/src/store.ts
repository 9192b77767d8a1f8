import { randomUUID } from 'node:crypto';
import { describeError, FerryboxError, invalidRequest, quote, withDeadline } from '#core';
import type { DueEvent, Keeps, Sink, StoreReader, WriteContext } from '#core/sink';
import { firstNames, IS_COPY, leaveTemplate, openTerm, type Term } from '#store';
import type { Context } from './context.js';

/** A destination's log or mirror. */
export interface Store {
  readonly destination: string;
  readonly keeps: Keeps;
  readonly sink: Sink;
  readonly term: Term;
  /** One call to the sink, with a deadline. Its error has no secret in it. */
  readonly call: <T>(work: (context: WriteContext) => Promise<T>, timeoutMs?: number) => Promise<T>;
  /** The error which says that the purpose cannot be served. */
  readonly cannot: (reason: string) => Error;
}

export interface ReadableStore extends Store {
  readonly reader: StoreReader;
}

const TIMEOUT_MS = 120_000;

const NO_STORE = new Map<unknown, string>([
  ['handler', 'calls your code, so Ferrybox cannot know what should have come of it'],
  ['projection', 'is a projection, whose rows only your code knows. Rebuild it if in doubt'],
  ['webhook', 'is a webhook, whose receiver cannot be read'],
]);

/** Gives nothing for a copy. A command may come before any relay, and a first term settles the outbox's id. */
export async function findTerm({ outbox, config }: Context): Promise<Term | undefined> {
  if (config.outbox !== undefined) await leaveTemplate(outbox);
  return openTerm(outbox);
}

/** It refuses a copy, whose stores are its original's. */
export async function termOf(context: Context): Promise<Term> {
  const term = await findTerm(context);
  if (!term) throw invalidRequest(IS_COPY);
  return term;
}

/** Runs `work` with the store. `purpose` completes "cannot be", for a destination that has none. */
export async function withStore<T>(
  context: Context,
  name: string,
  { purpose, signal }: { purpose: string; signal?: AbortSignal },
  work: (store: Store) => Promise<T>,
): Promise<T> {
  const cannot = (reason: string): Error =>
    invalidRequest(`${quote(name)} cannot be ${purpose}: ${reason}.`);
  const found = context.sinks.find(({ destination }) => destination.name === name);
  if (!found) throw cannot('it is not in this configuration, which has to say where its store is');
  const { keeps, sink: given } = found.destination;
  const isOurs = typeof given === 'string';
  const firstName = (await firstNames(context.outbox)).get(name) ?? name;
  const term = await termOf(context);
  const sink = keeps && (await found.open(context.config));
  if (!sink) {
    const other = isOurs
      ? 'sends messages, which are gone once they are read'
      : 'has a sink that does not say that it keeps a "log" or a "mirror"';
    throw cannot(`it ${NO_STORE.get(given) ?? other}`);
  }

  const { outbox } = context.config;
  const call: Store['call'] = async (ask, timeoutMs = TIMEOUT_MS) => {
    const context = { destination: name, firstName, outboxId: term.outboxId, outbox, timeoutMs };
    try {
      return await withDeadline(timeoutMs, signal, (own) => ask({ ...context, signal: own }));
    } catch (error) {
      signal?.throwIfAborted();
      // Without the cause, which may hold a secret.
      throw new FerryboxError(
        'store_failed',
        `The store of ${quote(name)} could not be ${purpose}: ${describeError(error, sink.secrets)}`,
      );
    }
  };

  try {
    return await work({ destination: name, keeps, sink, term, call, cannot });
  } finally {
    // A sink of the user's own may be serving a relay.
    if (isOurs) await sink.close?.();
  }
}

/** For a mirror's row that no event of the outbox can remove. */
export function tombstoneOf(key: string, keyVersion: string, epoch = 0): DueEvent {
  const now = new Date().toISOString().replace('Z', '000Z');
  return {
    seq: '0',
    id: randomUUID(),
    type: 'erasure',
    schemaVersion: 1,
    key,
    keyVersion,
    ...(epoch > 0 && { epoch }),
    payloadJson: 'null',
    metadataJson: '{}',
    tombstone: true,
    origin: 'erasure',
    occurredAt: now,
    recordedAt: now,
    attempt: 1,
    generation: 0,
  };
}
