import type { z } from 'zod';
import { type FerryboxError, invalidRequest, quote } from '#core';
import { bareUrl, type DatabaseUrl, invalidConfig, resolveSetting, secretsIn } from '#core/config';
import { Refusal } from '#core/sink';
import { ID_RULE, idText } from '../ids/check-id.js';
import type { Source } from '../import/source.js';
import { RejectedRow, type TextRow } from '../row.js';
import { keysetPages } from './keyset.js';
import { joinId, splitId } from './legacy-id.js';
import { judge, type Mark, moveMark, rejudge } from './marks.js';
import { LEGACY_URL, legacyOptions } from './options.js';
import type { Key, KeyedTable } from './selection.js';
import { openServer, type Server, type TableTransaction, type TableWork } from './server.js';
import { fingerprintOf } from './sql-source.js';
import type { Columns, FenceMove, LegacyChange, Recall, Recollection, Written } from './table.js';

const KEYS_A_READ = 500;

/** One table of the monolith, on any server. It connects when it is first used, and every call has a deadline. */
export class SqlTable {
  readonly #options: z.output<typeof legacyOptions>;
  readonly #relation: KeyedTable;
  #server: Promise<Server> | undefined;

  constructor(options: z.input<typeof legacyOptions>) {
    this.#options = legacyOptions.parse(options);
    this.#relation = { table: this.#options.table, key: this.#options.key };
  }

  /** Text to keep out of stored errors and logs. */
  get secrets(): readonly string[] {
    const url = bareUrl(this.#options.url);
    return secretsIn(typeof url === 'string' ? url : (process.env[url.env] ?? ''));
  }

  /** All rows in the order of the key, as `read` gives them. */
  get source(): Source<TextRow> {
    const [server, relation] = [this.#open(), this.#relation];
    // Its error is met by the first page.
    server.catch(() => undefined);
    return {
      live: true,
      fingerprint: fingerprintOf(this.#address, relation),
      async *pages(size, after) {
        yield* keysetPages(await server, relation, size, after);
      },
    };
  }

  /** Throws a `RejectedRow` if the row lacks a column of the key. */
  idOf(row: TextRow): string {
    const { key } = this.#relation;
    const lacking = key.find((column) => typeof row[column] !== 'string');
    const id = lacking === undefined && idText(joinId(key.map((column) => row[column] as string)));
    if (id) return id;
    throw new RejectedRow(`The key must be ${ID_RULE}.`, { column: lacking ?? key[0] });
  }

  /** The rows as they are now. An id that is spelled otherwise than `idOf` would finds nothing. */
  async read(legacyIds: readonly string[]): Promise<Map<string, TextRow>> {
    const wanted = new Set(legacyIds);
    const keys = [...wanted].map((id) => this.#keyOf(id)).filter((key) => key !== undefined);
    const found = new Map<string, TextRow>();
    for (let from = 0; from < keys.length; from += KEYS_A_READ) {
      for (const rows of await this.#among(keys.slice(from, from + KEYS_A_READ))) {
        const byId = new Map<string, TextRow>();
        for (const row of rows) {
          const id = this.idOf(row);
          if (byId.has(id)) throw this.#notUnique(id);
          byId.set(id, row);
          if (wanted.has(id)) found.set(id, row);
        }
      }
    }
    return found;
  }

  async installFence(): Promise<void> {
    await (await this.#open()).installFence(this.#relation);
  }

  async removeFence(force: boolean): Promise<void> {
    const away = force ? 0 : await this.#transaction((trx) => trx.countHandedOver());
    if (away === 0) return (await this.#open()).removeFence(this.#relation);
    throw invalidRequest(
      `The new service owns ${away} of the rows in ${quote(this.#relation.table)}, and both sides could write them without the fence. Hand them back, or pass force if the monolith writes no more.`,
    );
  }

  /**
   * All or none. No epoch goes down, and it returns each as it is now. It waits briefly for the monolith's
   * open writes to these records and then throws `LegacyBusy`, so that the monolith loses no deadlock to it.
   * No record is closed to the monolith while there is a way past the fence.
   */
  async moveFence(moves: readonly FenceMove[]): Promise<number[]> {
    return this.#transaction(async (trx) => {
      // The way back stays open.
      if (moves.some(({ epoch }) => epoch % 2 === 1)) await trx.checkFence();
      const marks = await marksOf(trx, moves);
      const moved = moves.map((move, index) => moveMark(marks[index] as Mark, move));
      const changed = moved.filter((mark, index) => mark !== marks[index]);
      if (changed.length > 0) await trx.saveMarks(changed);
      return moved.map(({ epoch }) => epoch);
    });
  }

  async readMarks(legacyIds: readonly string[]): Promise<Map<string, Mark>> {
    const marks = await this.#transaction((trx) => trx.readMarks(legacyIds));
    return new Map(marks.map((mark) => [mark.legacyId, mark]));
  }

  /** An id that no row has, for a row with these columns: theirs, or one that the table draws. */
  async reserveId(columns: Columns): Promise<string> {
    const key = await (await this.#open()).drawKey(this.#relation, columns);
    if ((await this.#among([key])).flat().length === 0) return joinId(key);
    throw new Refusal(
      `${quote(this.#relation.table)} has a row with the key ${quote(joinId(key))} already, which the new record would overwrite. Give it another, or move the table's sequence past its rows.`,
    );
  }

  /**
   * In one transaction, which capture and the fence let pass. No two changes share an id. `recall` is
   * asked about those that seem outdated while their marks are locked, so that no other write comes between.
   */
  async write(
    changes: readonly LegacyChange[],
    signal?: AbortSignal,
    recall?: Recall,
  ): Promise<Written[]> {
    return this.#transaction(async (trx) => {
      const marks = await marksOf(trx, changes);
      const verdicts = await verdictsOf(changes, marks, recall);
      const saved: Mark[] = [];
      for (const [index, change] of changes.entries()) {
        if (verdicts[index] !== 'written') continue;
        const mark = marks[index] as Mark;
        await this.#apply(trx, change, change.born && mark.epoch === 0);
        const epoch = Math.max(mark.epoch, Number(change.born));
        saved.push({ ...mark, epoch, version: BigInt(change.version) });
      }
      if (saved.length > 0) await trx.saveMarks(saved);
      return verdicts;
    }, signal);
  }

  async close(): Promise<void> {
    await this.#server?.then((server) => server.close()).catch(() => undefined);
  }

  /** If a row has the key of a record that `isNew`, that row is the monolith's. */
  async #apply(trx: TableTransaction, change: LegacyChange, isNew: boolean): Promise<void> {
    const key = this.#keyOf(change.legacyId);
    if (!key) throw invalidConfig(`the id ${quote(change.legacyId)} does not fit legacy.key`);
    const columns = change.columns && this.#withoutKey(change.columns);
    const rows = isNew ? 0 : await trx.change(key, columns);
    if (rows > 1) throw this.#notUnique(change.legacyId);
    if (rows === 0 && columns) await trx.insert(key, columns);
  }

  /** The rows of each statement that it took. A key that its columns could not hold finds nothing. */
  async #among(keys: readonly Key[]): Promise<TextRow[][]> {
    const server = await this.#open();
    const select = (limit: number): Promise<TextRow[]> =>
      server.select(this.#relation, { among: keys, limit });
    try {
      const rows = await select(keys.length + 1);
      if (rows.length > keys.length) throw this.#notUnique(this.idOf(rows.at(-1) as TextRow));
      return [rows];
    } catch (error) {
      // Unless it fails without reading a row too, the fault is a row's, and that row is not gone.
      const isBad = (cause: unknown): boolean => server.isBadValue(cause);
      if (!isBad(error) || !(await select(0).then(() => false, isBad))) throw error;
      if (keys.length === 1) return [];
      const half = keys.length >> 1;
      return [
        ...(await this.#among(keys.slice(0, half))),
        ...(await this.#among(keys.slice(half))),
      ];
    }
  }

  #keyOf(legacyId: string): Key | undefined {
    return splitId(legacyId, this.#relation.key.length);
  }

  #withoutKey(columns: Columns): Columns {
    const isSet = ([name, value]: [string, unknown]): boolean =>
      value !== undefined && !this.#relation.key.includes(name);
    return Object.fromEntries(Object.entries(columns).filter(isSet));
  }

  #notUnique(legacyId: string): FerryboxError {
    return invalidConfig(
      `${quote(this.#relation.table)} has several rows with the key ${quote(legacyId)}. Set legacy.key to its primary key`,
    );
  }

  get #address(): DatabaseUrl {
    return resolveSetting(this.#options.url, LEGACY_URL, ['legacy', 'url']);
  }

  #open(): Promise<Server> {
    return (this.#server ??= openServer(this.#address));
  }

  async #transaction<T>(work: TableWork<T>, signal?: AbortSignal): Promise<T> {
    return (await this.#open()).transaction(this.#relation, work, signal);
  }
}

async function verdictsOf(
  changes: readonly LegacyChange[],
  marks: readonly Mark[],
  recall: Recall | undefined,
): Promise<Written[]> {
  const cases = changes.map((change, index) => {
    const mark = marks[index] as Mark;
    return { change, mark, verdict: judge(change, mark) };
  });
  const doubts = cases.filter(({ verdict }) => verdict === 'outdated');
  if (recall && doubts.length > 0) {
    const answers = await recall(doubts);
    for (const [index, one] of doubts.entries())
      one.verdict = rejudge(one.change, one.mark, answers[index] as Recollection);
  }
  return cases.map(({ verdict }) => verdict);
}

/** Locked, and in the order of the records. */
async function marksOf(
  trx: TableTransaction,
  records: readonly { legacyId: string }[],
): Promise<Mark[]> {
  const marks = await trx.lockMarks(records.map(({ legacyId }) => legacyId));
  const byId = new Map(marks.map((mark) => [mark.legacyId, mark]));
  return records.map(({ legacyId }) => byId.get(legacyId) as Mark);
}
