import type { z } from 'zod';
import { MYSQL_URL } from '#clients';
import { type FerryboxError, quote } from '#core';
import { bareUrl, type DatabaseUrl, invalidConfig, resolveSetting, secretsIn } from '#core/config';
import { Refusal } from '#core/sink';
import { ID_RULE, idText } from '../ids/check-id.js';
import type { Source } from '../import/source.js';
import { RejectedRow, type TextRow } from '../row.js';
import { keysetPages } from './keyset.js';
import { joinId, splitId } from './legacy-id.js';
import type { Mark } from './marks.js';
import { bareName, LEGACY_URL, legacyOptions } from './options.js';
import type { Key, KeyedTable } from './selection.js';
import { openServer, type Server, type TableTransaction, type TableWork } from './server.js';
import { fingerprintOf } from './sql-source.js';
import type { LegacyCapture, LegacyFence, LegacyStore, LegacyWrite } from './store.js';
import type { Columns } from './table.js';

const KEYS_A_READ = 500;

/** One table of the monolith, on any server. It connects when it is first used, and every call has a deadline. */
export class SqlTable implements LegacyStore {
  readonly fence: LegacyFence = {
    install: async () => (await this.#open()).installFence(this.#relation),
    remove: async () => (await this.#open()).removeFence(this.#relation),
    check: () => this.#transaction((trx) => trx.checkFence()),
    countHandedOver: () => this.#transaction((trx) => trx.countHandedOver()),
  };

  readonly #options: z.output<typeof legacyOptions>;
  readonly #relation: KeyedTable;
  #server: Promise<Server> | undefined;

  constructor(options: z.input<typeof legacyOptions>) {
    this.#options = legacyOptions.parse(options);
    this.#relation = { table: this.#options.table, key: this.#options.key };
  }

  get name(): string {
    return bareName(this.#relation.table);
  }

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

  readMarks(legacyIds: readonly string[]): Promise<Mark[]> {
    return this.#transaction((trx) => trx.readMarks(legacyIds));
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
   * It waits briefly for the monolith's open writes to these records and then throws `LegacyBusy`,
   * so that the monolith loses no deadlock to it.
   */
  write(...[legacyIds, decide, signal]: Parameters<LegacyStore['write']>): Promise<void> {
    return this.#transaction(async (trx) => {
      const byId = new Map((await trx.lockMarks(legacyIds)).map((mark) => [mark.legacyId, mark]));
      const writes = await decide(legacyIds.map((legacyId) => byId.get(legacyId) as Mark));
      for (const write of writes) await this.#apply(trx, write);
      if (writes.length > 0) await trx.saveMarks(writes.map(({ mark }) => mark));
    }, signal);
  }

  /** PostgreSQL is captured into an outbox of its own. */
  get capture(): LegacyStore['capture'] {
    if (!MYSQL_URL.test(bareUrl(this.#address))) return undefined;
    return async (id) => (await this.#open()).capture?.(this.#relation, id) as LegacyCapture;
  }

  async close(): Promise<void> {
    await this.#server?.then((server) => server.close()).catch(() => undefined);
  }

  async #apply(trx: TableTransaction, write: LegacyWrite): Promise<void> {
    if (write.columns === undefined) return;
    const { legacyId } = write.mark;
    const key = this.#keyOf(legacyId);
    if (!key) throw invalidConfig(`the id ${quote(legacyId)} does not fit legacy.key`);
    const columns = write.columns && this.#withoutKey(write.columns);
    const rows = write.isNew ? 0 : await trx.change(key, columns);
    if (rows > 1) throw this.#notUnique(legacyId);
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
