import type { Difference, DueEvent, RowPage } from '#core/sink';
import { noteProgress, type RunOptions } from '#store/operating';
import {
  type Expected,
  type ExpectedChunk,
  findStrays,
  type History,
  readExpected,
  readHistory,
  recheck,
  type Redrive,
  redriver,
} from '#store/verifying';
import type { Context } from '../context.js';
import type { ReadableStore } from '../store.js';
import { byRule } from './by-rule.js';
import { findLostRows, removeRows } from './lost-rows.js';
import { oneAhead } from './one-ahead.js';
import { UnseenPaths } from './paths.js';
import type { RepairScope } from './repair-scope.js';
import { Tally } from './tally.js';
import { judgeStray, judgeSuspect } from './verdicts.js';

export interface Subject extends ReadableStore {
  /** As it was at the start. */
  readonly history: History;
  readonly repair: boolean;
  readonly scope: RepairScope;
}

// The share of the time that goes to the first direction.
const OUTWARD = 0.75;
const MAX_REMEMBERED = 100_000;
const ROWS_AT_ONCE = 5000;

export function historyOf({ outbox, config }: Context, name: string): Promise<History> {
  const configured = config.destinations.find((one) => one.name === name);
  return readHistory(outbox, name, configured);
}

/** One verification: from the outbox to the store, and then back. */
export class Comparison {
  readonly #tally = new Tally();
  readonly #redrive: Redrive;
  readonly #isMirror: boolean;
  readonly #paths: UnseenPaths;
  /** Rows that are in a finding. A listing may give them again. */
  readonly #reported = new Set<string>();
  #forgotRows = false;

  constructor(
    private readonly context: Context,
    private readonly subject: Subject,
  ) {
    this.#redrive = redriver(context, subject.destination);
    this.#isMirror = subject.keeps === 'mirror';
    this.#paths = new UnseenPaths(subject.reader.paths);
  }

  async run({ signal, onProgress }: RunOptions): Promise<Tally> {
    let [done, listed] = [0, 0];
    const report = async (fraction: number): Promise<void> => {
      const { outbox, run } = this.context;
      if (run) await noteProgress(outbox, run, { done, fraction });
      onProgress?.({ done, fraction });
    };
    for await (const chunk of oneAhead(this.#chunks())) {
      signal?.throwIfAborted();
      await this.#checkEvents(chunk.events, await chunk.differences);
      done += chunk.events.length;
      await report(OUTWARD * chunk.fraction);
    }
    for (const finding of this.#paths.findings()) this.#tally.add(finding);
    for await (const { rows, next } of oneAhead(this.#pages())) {
      signal?.throwIfAborted();
      for (let from = 0; from < rows.length; from += ROWS_AT_ONCE) {
        signal?.throwIfAborted();
        await this.#checkRows(rows.slice(from, from + ROWS_AT_ONCE));
      }
      listed += rows.length;
      const share = next === null ? 1 : listed / (Math.max(done, listed) + 1);
      await report(OUTWARD + (1 - OUTWARD) * share);
    }
    return this.#tally;
  }

  /** Each goes to the store at once, so that the store works while the one before it is judged. */
  async *#chunks(): AsyncGenerator<
    ExpectedChunk & { differences: Promise<readonly Difference[]> }
  > {
    const { destination, keeps, history, call } = this.subject;
    const configured = this.context.config.destinations.find(({ name }) => name === destination);
    const wantedOf = byRule(this.subject, configured, history.where);
    for await (const chunk of readExpected(this.context.outbox, destination, keeps)) {
      const wanted = wantedOf(chunk.events.filter(({ doubt }) => !doubt));
      this.#paths.look(wanted.events);
      const differences = call((context) => wanted.compare(context));
      differences.catch(() => undefined);
      yield { ...chunk, differences };
    }
  }

  async #checkEvents(
    events: readonly Expected[],
    differences: readonly Difference[],
  ): Promise<void> {
    const { destination, repair } = this.subject;
    for (const { doubt } of events) if (doubt) this.#tally.add(doubt);
    const delivered = events.filter(({ doubt }) => !doubt);
    const bySeq = new Map(differences.map((difference) => [difference.seq, difference]));
    const suspects = delivered.flatMap((event) => {
      const difference = bySeq.get(event.seq);
      return difference ? [{ event, difference }] : [];
    });
    this.#tally.checked += delivered.length - suspects.length;
    if (suspects.length === 0) return;

    const rechecks = await recheck(this.context.outbox, destination, this.#isMirror, suspects);
    const history = await this.#history();
    const broken: Expected[] = [];
    for (const suspect of suspects) {
      const { event, difference } = suspect;
      const verdict = judgeSuspect(suspect, rechecks.get(event.seq), history);
      this.#tally.add(verdict);
      if (difference.rowId !== undefined && !this.#remember(difference.rowId, null))
        this.#forgotRows = true;
      if (typeof verdict === 'string') continue;
      this.#tally.checked++;
      if (verdict.repairable && this.subject.scope.hasEvent(event.seq)) broken.push(event);
    }
    if (repair && broken.length > 0) this.#tally.redriven += await this.#redrive(broken);
  }

  async *#pages(): AsyncGenerator<RowPage> {
    const { reader, call } = this.subject;
    let page: RowPage | undefined;
    do {
      const after = page?.next ?? null;
      yield (page = await call((context) => reader.list(after, context)));
    } while (page.next !== null);
  }

  async #checkRows(rows: RowPage['rows']): Promise<void> {
    const { destination, repair, scope } = this.subject;
    const strays = await findStrays(this.context.outbox, destination, this.#isMirror, rows);
    if (strays.length === 0) return;
    const history = await this.#history();
    const keys = this.#isMirror ? strays.flatMap(({ row }) => row.key ?? []) : [];
    const lost = await findLostRows(this.subject, keys);
    const tombstones: DueEvent[] = [];
    for (const stray of strays) {
      const { id, key } = stray.row;
      if (this.#reported.has(nameOf(id, key))) continue;
      const tombstone = lost.get(key ?? '');
      const verdict =
        key === null && this.#forgotRows ? 'unclaimed' : judgeStray(stray, history, !!tombstone);
      this.#tally.add(verdict);
      if (typeof verdict === 'string') continue;
      this.#remember(id, key);
      if (tombstone && verdict.repairable && scope.hasRow(key ?? '')) tombstones.push(tombstone);
    }
    if (!repair || tombstones.length === 0) return;
    await removeRows(this.subject, tombstones);
    this.#tally.removed += tombstones.length;
  }

  /** A backfill that has just ended may not have when the rows were read. */
  async #history(): Promise<History> {
    const now = await historyOf(this.context, this.subject.destination);
    return { ...now, backfilling: now.backfilling || this.subject.history.backfilling };
  }

  #remember(id: string | undefined, key: string | null): boolean {
    if (this.#reported.size === MAX_REMEMBERED) return false;
    this.#reported.add(nameOf(id, key));
    return true;
  }
}

const nameOf = (id: string | undefined, key: string | null): string => JSON.stringify([id, key]);
