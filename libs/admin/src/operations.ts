// Operations that outlast whoever asked for them. docs/how-it-works/architecture.md says who runs one.
import { z } from 'zod';
import { codeOf, FerryboxError, invalidRequest, parseRequest } from '#core';
import {
  addOperation,
  endOperation,
  type FlagChange,
  readOperations,
  type Run,
  setFlags,
  takeOperation,
} from '#store/operating';
import type { Operation } from '#store/reports';
import type { Context } from './context.js';
import { explain } from './explain.js';
import { checkFlagChange } from './flags.js';
import { checkVerification, verify, type VerifyRequest } from './verify/verify.js';

// So that one which ends its process does not do that for ever.
const MAX_RUNS = 10;
// A shutdown, a former primary, or a connection that was lost, whose error may have no code.
const INTERRUPTED = /^(|E[A-Z_]+|08...|25006|25P03|57P..)$/;

const named = z.strictObject({ id: z.guid('must be the id of an operation') });

/** Checks it now, so that a time such as "2h" means the same whenever it runs. Returns its id. */
export async function startOperation(
  context: Context,
  kind: Operation['kind'],
  given: unknown,
): Promise<string> {
  const request = await (kind === 'verify'
    ? checkVerification(context, given)
    : checkFlagChange(context, kind, given));
  const sink = 'destination' in request ? request.destination : undefined;
  return addOperation(context.outbox, { kind, request, sink }, context.actor);
}

export async function readOperation({ outbox }: Context, request: unknown): Promise<Operation> {
  const { id } = parseRequest(named, request);
  const [found] = await readOperations(outbox, id);
  if (found) return found;
  throw invalidRequest(
    `There is no operation ${id}. Ferrybox keeps a finished operation for a week.`,
  );
}

export async function cancelOperation(context: Context, request: unknown): Promise<Operation> {
  const { id } = parseRequest(named, request);
  const detail = `The operation was cancelled${context.actor ? ` by ${context.actor}` : ''}. The changes that it had already made are not undone.`;
  await endOperation(context.outbox, { id }, 'cancelled', { error: { detail } });
  return readOperation(context, request);
}

/** Takes it if it may, and records how it ends. If `signal` or the source cuts it short, it is left for another run. */
export async function runOperation(
  context: Context,
  { id, relay, signal }: { id: string; relay?: string; signal: AbortSignal },
  describe: (error: unknown) => string,
): Promise<void> {
  const { outbox } = context;
  const sinks = context.sinks.map(({ destination }) => destination.name);
  const run = await takeOperation(outbox, id, relay, sinks);
  if (!run) return;
  await carryOut({ ...context, actor: run.actor ?? undefined, run }, signal).then(
    (result) => endOperation(outbox, run, 'done', { result }),
    async (cause: unknown) => {
      if (signal.aborted) return;
      if (run.run < MAX_RUNS && INTERRUPTED.test(codeOf(cause))) throw cause;
      const error = explain(cause, outbox.schema, 'operator');
      const code = error instanceof FerryboxError ? error.code : undefined;
      await endOperation(outbox, run, 'failed', { error: { detail: describe(error), code } });
    },
  );
}

async function carryOut(
  context: Context & { run: Run },
  signal: AbortSignal,
): Promise<Operation['result']> {
  const { kind, request, selection, run } = context.run;
  if (run > MAX_RUNS)
    throw new Error(
      `The operation was interrupted ${MAX_RUNS} times. Find out why the relays keep stopping, and then start it again.`,
    );
  const whole = { ...request, selection: selection ?? undefined };
  return kind === 'verify'
    ? verify(context, whole as VerifyRequest, { signal })
    : setFlags(context, { ...whole, processed: kind === 'skip' } as FlagChange, { signal });
}
