import { createHash } from 'node:crypto';
import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import { invalidRequest } from '#core';
import type { Sql } from '../builder.js';
import type { SelectionReport } from '../reports.js';
import type { Session } from '../session.js';
import { audited, byIndex, chunked, type Operator, type RunOptions } from './chunks.js';
import { type Condition, conditionsOf } from './conditions.js';
import { noteProgress } from './operations.js';
import { type Chosen, readPart, rowsOf, Selection } from './selection.js';
import { type Chunk, walk } from './walk.js';

/** The options for previewing a bulk change, and for limiting the change to what was previewed. */
export interface BulkRequest {
  readonly dryRun?: boolean;
  /** Has a dry run return the `selection` of what it counted. */
  readonly select?: boolean;
  /** Leaves alone whatever that dry run did not count. To send it twice changes nothing twice. */
  readonly selection?: readonly string[];
}

/** What a chunk changed, or in a dry run would change. */
export interface Step {
  readonly changed: readonly Chosen[] | null;
  /** How many, where the list may not say. */
  readonly count?: number;
  readonly spared?: number;
}

/** SQL that aggregates rows into the `changed` of a step. */
export const CHANGED: Sql = sql`json_agg(array[destination, event_seq::text] order by event_seq)`;

interface Job {
  /** As the audit names it. */
  readonly action: string;
  readonly conditions: readonly Condition[];
  /** For a job whose conditions choose events, not deliveries: whom it is for, or an empty string. */
  readonly destination?: string;
  /** For the audit. */
  readonly detail: object;
  /** Whether nothing from this seq on can match. */
  readonly endsAt?: (seq: string) => Promise<boolean>;
}

export type Work<S> = (trx: Session, conditions: readonly Condition[]) => Promise<S>;

interface Leg {
  readonly conditions: readonly Condition[];
  readonly among?: string[];
  readonly operation?: string;
  readonly destination?: string;
}

const CHUNK_ROWS = 2000;
// A dry run holds no locks.
const DRY_ROWS = 16_000;
const NAMED = 10;

export function checkBulkRequest({ select, dryRun, selection = [] }: BulkRequest): void {
  if (select && !dryRun)
    throw invalidRequest('"select" is for a dry run. Pass the "selection" that it returns.');
  // All of it is checked before any of it is done.
  for (const part of selection) readPart(part);
}

/** A change to many rows, oldest first and a chunk to a transaction. A dry run goes the same way. */
export class Bulk {
  changed = 0;
  spared = 0;
  readonly #selection = new Selection();
  readonly #first: Chosen[] = [];

  constructor(
    private readonly operator: Operator,
    private readonly request: BulkRequest,
    private readonly job: Job,
  ) {
    checkBulkRequest(request);
  }

  /** `work` may be repeated for a chunk. `onStep` is called once, when it has committed. */
  async run<S extends Step>(
    { signal, onProgress }: RunOptions,
    work: Work<S>,
    onStep?: (step: S) => void,
  ): Promise<void> {
    const { operator, job } = this;
    const { dryRun, select, selection } = this.request;
    const { run } = operator;
    // A selection is gone through again instead, as the audit says which of it is done.
    const from = selection ? undefined : run?.progress;
    [this.changed, this.spared] = [from?.done ?? 0, from?.spared ?? 0];
    const range = run && ([from?.seq ?? '0', run.lastSeq] as const);
    const behind = from?.fraction ?? 0;
    let legs = 0;
    for (const leg of this.#legs()) {
      const transact = dryRun
        ? chunked(operator.outbox)
        : audited(operator, job.detail, leg.operation);
      const options = { rows: dryRun ? DRY_ROWS : CHUNK_ROWS, among: leg.among, range, signal };
      for await (const chunk of walk(operator.outbox, leg.conditions, options)) {
        if (await job.endsAt?.(chunk.first)) break;
        const fraction =
          behind + ((1 - behind) * (legs + chunk.fraction)) / (selection?.length ?? 1);
        const [step, totals] = await transact(async (trx) => {
          const before = await this.#doneBefore(trx, leg, chunk);
          const step = await work(trx, [...leg.conditions, chunk.within, ...before.rest]);
          const done = this.changed + before.done + (step.count ?? step.changed?.length ?? 0);
          const spared = this.spared + (step.spared ?? 0);
          // With the chunk, so that a run which takes over neither repeats nor misses it.
          if (run) await noteProgress(trx, run, { done, fraction, spared, seq: chunk.last });
          return [step, [done, spared]] as const;
        });
        [this.changed, this.spared] = totals;
        if (select) for (const one of step.changed ?? []) this.#select(one);
        onStep?.(step);
        onProgress?.({ done: this.changed, fraction });
      }
      legs++;
    }
  }

  async selected(): Promise<SelectionReport> {
    if (!this.request.select) return {};
    const first: SelectionReport['first'] = await byIndex(this.operator.outbox).rows(
      sql`select destination, seq, @schema@.legible(key) as key, key_version as "keyVersion"
        from ${rowsOf(this.#first)} join @schema@.events using (seq) order by seq, destination`,
    );
    return { selection: this.#selection.finish(), first };
  }

  #select(one: Chosen): void {
    this.#selection.add(one);
    if (this.#first.length < NAMED) this.#first.push(one);
  }

  *#legs(): Generator<Leg> {
    const { conditions, destination: sole } = this.job;
    if (!this.request.selection) yield { conditions };
    for (const part of this.request.selection ?? []) {
      const { id, destination, seqs } = readPart(part);
      if (sole !== undefined && sole !== destination) continue;
      const own = conditionsOf({ destination });
      yield {
        conditions: sole === undefined ? [...conditions, ...own] : conditions,
        among: seqs,
        destination,
        // With the actor, so that nobody adds to another's entry in the audit.
        operation: createHash('sha256')
          .update(`${id} ${this.operator.actor ?? ''}`)
          // The audit names only the destination, and two of its endpoints can have the same event.
          .update(destination.split('/')[1] ?? '')
          .digest('hex')
          .slice(0, 32),
      };
    }
  }

  /** A browser or a script sends a request again if the answer is lost. The audit knows what the first one did. */
  async #doneBefore(
    trx: Session,
    { operation, destination }: Leg,
    { first, last }: Chunk,
  ): Promise<{ done: number; rest: Condition[] }> {
    if (!operation || this.request.dryRun) return { done: 0, rest: [] };
    await trx.rows(sql`select pg_advisory_xact_lock(uuid_hash_extended(${operation}, 0))`);
    const { seqs } = await trx.one(
      sql<{ seqs: string[] }>`select array(
        select generate_series(lower(run), upper(run) - 1)
        from @schema@.audit_seqs, int8range(${first}, ${last}, '[]') chunk, unnest(seqs * multirange(chunk)) run
        where operation = ${operation} and action = ${this.job.action} and coalesce(destination, '') = @schema@.owner_of(${destination}) and span && chunk) as seqs`,
    );
    const rest = { sql: sql`event_seq <> all (${plainArray(seqs)})` };
    return { done: seqs.length, rest: seqs.length > 0 ? [rest] : [] };
  }
}
