import { createHash } from 'node:crypto';
import { z } from 'zod';
import { plainArray } from '#core/database/arrays.js';
import { only, type Query } from '#core/database/database.js';
import { audited, readChunk, reading } from './chunks.js';
import type { Condition } from './conditions.js';
import type { Context, RunOptions } from './context.js';
import type { Selected } from './reports.js';
import { invalidRequest } from './request.js';
import { type Chosen, readPart, Selection } from './selection.js';
import { type Chunk, walk } from './walk.js';

export interface BulkRequest {
  readonly dryRun?: boolean;
  /** Has a dry run return the `selection` of what it counted. */
  readonly select?: boolean;
  /** Leaves alone whatever that dry run did not count. To send it twice changes nothing twice. */
  readonly selection?: readonly string[];
}

export const bulkRequest = z.strictObject({
  filter: z.unknown().optional(),
  dryRun: z.boolean().default(false),
  select: z.boolean().default(false),
  selection: z.array(z.string()).optional(),
});

/** What a chunk changed, or in a dry run would change. */
export interface Step {
  readonly changed: readonly Chosen[] | null;
  /** How many, where the list may not say. */
  readonly count?: number;
}

/** SQL that aggregates rows into the `changed` of a step. */
export const CHANGED = 'json_agg(array[destination, event_seq::text] order by event_seq)';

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

type Work<S> = (query: Query, conditions: readonly Condition[]) => Promise<S>;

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

/** A change to many rows, oldest first and a chunk to a transaction. A dry run goes the same way. */
export class Bulk {
  changed = 0;
  readonly #selection = new Selection();
  readonly #first: Chosen[] = [];

  constructor(
    private readonly context: Context,
    private readonly request: BulkRequest,
    private readonly job: Job,
  ) {
    if (request.select && !request.dryRun)
      throw invalidRequest('"select" is for a dry run. Pass the "selection" that it returns.');
    // All of it is checked before any of it is done.
    for (const part of request.selection ?? []) readPart(part);
  }

  async *run<S extends Step>({ signal, onProgress }: RunOptions, work: Work<S>): AsyncGenerator<S> {
    const { context, job } = this;
    const { dryRun, select, selection } = this.request;
    let legs = 0;
    for (const leg of this.#legs()) {
      const transact = dryRun ? reading(context) : audited(context, job.detail, leg.operation);
      const options = { rows: dryRun ? DRY_ROWS : CHUNK_ROWS, among: leg.among, signal };
      for await (const chunk of walk(context, leg.conditions, options)) {
        if (await job.endsAt?.(chunk.first)) break;
        const [before, step] = await transact(async (query) => {
          const { done, rest } = await this.#doneBefore(query, leg, chunk);
          return [done, await work(query, [...leg.conditions, chunk.within, ...rest])] as const;
        });
        this.changed += before + (step.count ?? step.changed?.length ?? 0);
        if (select) for (const one of step.changed ?? []) this.#select(one);
        yield step;
        const fraction = (legs + chunk.fraction) / (selection?.length ?? 1);
        onProgress?.({ done: this.changed, fraction });
      }
      legs++;
    }
  }

  async selected(): Promise<Selected> {
    if (!this.request.select) return {};
    const { schema } = this.context;
    const first = await readChunk<NonNullable<Selected['first']>[number]>(
      this.context,
      `select destination, seq, ${schema}.legible(key) as key, key_version as "keyVersion"
       from unnest($1::text[], $2::bigint[]) c (destination, seq) join ${schema}.events using (seq) order by seq, destination`,
      [this.#first.map(([destination]) => destination), this.#first.map(([, seq]) => seq)],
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
      const own = { sql: 'destination = ?', values: [destination], ofDelivery: true };
      yield {
        conditions: sole === undefined ? [...conditions, own] : conditions,
        among: seqs,
        destination,
        // With the actor, so that nobody adds to another's entry in the audit.
        operation: createHash('sha256')
          .update(`${id} ${this.context.actor ?? ''}`)
          .digest('hex')
          .slice(0, 32),
      };
    }
  }

  /** A browser or a script sends a request again if the answer is lost. The audit knows what the first one did. */
  async #doneBefore(
    query: Query,
    { operation, destination }: Leg,
    { first, last }: Chunk,
  ): Promise<{ done: number; rest: Condition[] }> {
    if (!operation || this.request.dryRun) return { done: 0, rest: [] };
    await query('select pg_advisory_xact_lock(uuid_hash_extended($1, 0))', [operation]);
    const { seqs } = only(
      await query<{ seqs: string[] }>(
        `select array(
           select generate_series(lower(run), upper(run) - 1)
           from ${this.context.schema}.audit_seqs, int8range($4, $5, '[]') chunk, unnest(seqs * multirange(chunk)) run
           where operation = $1 and action = $2 and coalesce(destination, '') = $3 and span && chunk) as seqs`,
        [operation, this.job.action, destination, first, last],
      ),
    );
    const rest = { sql: 'event_seq <> all (?)', values: [plainArray(seqs)] };
    return { done: seqs.length, rest: seqs.length > 0 ? [rest] : [] };
  }
}
