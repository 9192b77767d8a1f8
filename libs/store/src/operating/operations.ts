import { sql } from 'kysely';
import { invalidRequest } from '#core';
import type { Operation } from '../reports.js';
import type { Session } from '../session.js';
import type { Progress } from './chunks.js';
import { readPart } from './selection.js';

export interface NewOperation {
  readonly kind: Operation['kind'];
  /** It has been checked. */
  readonly request: object & { readonly selection?: readonly string[] };
  /** The destination whose sink it needs. */
  readonly sink?: string;
}

/** Where a bulk change goes on: after `seq`. */
export interface Checkpoint extends Progress {
  readonly seq?: string;
  readonly spared?: number;
}

/** One process's turn at an operation. */
export interface Run extends NewOperation {
  readonly id: string;
  readonly run: number;
  readonly selection: readonly string[] | null;
  readonly lastSeq: string;
  readonly progress: Checkpoint;
  readonly actor: string | null;
  /** The database role that started it, if that is not this one. */
  readonly startedBy: string | null;
}

export type Outcome = Pick<Operation, 'result' | 'error'>;

const LISTED = 50;

const ascii = (value: unknown): string =>
  JSON.stringify(value).replace(
    /[^ -~]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );

export function addOperation(
  on: Session,
  { kind, request: { selection, ...request }, sink }: NewOperation,
  actor: string | undefined,
): Promise<string> {
  const series = selection?.map((part) => readPart(part).id)[0];
  const values = [kind, ascii(request), selection && ascii(selection), series, sink, actor];
  return on.value('start_operation', values);
}

/** The newest, without their results, or else the one with this id. */
export async function readOperations(on: Session, id?: string): Promise<Operation[]> {
  const rows = await on.rows(
    sql<
      Operation & { outcome: Outcome | null }
    >`select id, kind, request, state, progress, actor, role,
        @schema@.iso(started_at) as "startedAt", @schema@.iso(ended_at) as "endedAt",
        case when ${!!id} or state <> 'done' then outcome end as outcome
      from @schema@.operations where ${id ? sql`id = ${id}` : sql`true`}
      order by state = 'running' desc, position desc limit ${LISTED}`,
  );
  return rows.map(({ outcome, progress: { done, fraction }, ...row }) => ({
    ...row,
    progress: { done, fraction },
    ...outcome,
  }));
}

/** Without a relay, the caller stands in for one. Nothing, if the operation is not the caller's to run. */
export function takeOperation(
  on: Session,
  id: string,
  relay: string | undefined,
  sinks: readonly string[],
): Promise<Run | undefined> {
  return on.first(
    sql<Run>`select id, run, kind, request, selection, last_seq as "lastSeq", progress, actor,
      nullif(role, session_user) as "startedBy" from @schema@.take_operation(${id}, ${relay}, ${sinks})`,
  );
}

/** Throws if the operation was cancelled or taken over, which undoes a transaction that this is part of. */
export async function noteProgress(on: Session, { id, run }: Run, at: Checkpoint): Promise<void> {
  const noted = await on.finds(
    sql`update @schema@.operations set progress = ${ascii(at)}
      where id = ${id} and run = ${run} and state = 'running' returning 1`,
  );
  if (!noted)
    throw invalidRequest('The operation was cancelled, or another process has taken it over.');
}

/** With `run`, only if no other has begun. Unless it is done, the rest of its series ends with it. */
export async function endOperation(
  on: Session,
  { id, run }: { id: string; run?: number },
  state: Exclude<Operation['state'], 'running'>,
  outcome: Outcome,
): Promise<void> {
  await on.rows(
    sql`update @schema@.operations o set state = ${state}, outcome = ${ascii(outcome)}, ended_at = now()
      from (select id, series from @schema@.operations where id = ${id} and run = ${run} is not false for update) own
      where o.state = 'running' and (o.id = own.id or ${state !== 'done'} and o.series = own.series)`,
  );
}
