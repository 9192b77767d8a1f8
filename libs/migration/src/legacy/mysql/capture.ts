import { createTable, quoteTable, type Session, unlessMissing } from '#clients/mysql';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { marksName } from '../marks.js';
import { bareName } from '../options.js';
import type { KeyedTable } from '../selection.js';
import type { CapturedChange, CapturedChanges, LegacyCapture } from '../store.js';
import {
  CHANGES,
  digest,
  inspectTriggers,
  installTriggers,
  removeTriggers,
} from './capture-triggers.js';
import { describe, type Shape } from './catalog.js';
import type { Ddl } from './ddl.js';
import { keySyntax } from './fields.js';
import type { Sessions } from './sessions.js';
import { refuseCascades } from './triggers.js';
import {
  chooseWitnesses,
  haveRowsAppeared,
  haveRowsVanished,
  partitionsOf,
  type Witnesses,
} from './witnesses.js';

const PAGE_SIZE = 500;
const LOOK_EVERY_MS = 2000;
const TIMEOUT_MS = 15_000;

/** It is no cursor, which a late commit could slip under. The flag alone says what is left to copy. */
interface Position {
  /** The rows that were copied last, which get their flag in the next call. */
  readonly batch: number;
  readonly seqs: readonly string[];
  /** Of those rows. After a restore, others may have their numbers. */
  readonly sum: string;
  /** Of the columns, the partitions and the triggers. */
  readonly facts: string;
  readonly witnesses: Witnesses;
}

interface Row {
  readonly seq: string;
  readonly id: string | null;
  readonly operation: CapturedChange['operation'] | 'unknown';
  readonly byBridge: number;
  readonly at: string;
  readonly ageMs: string;
}

/** Runs DDL, one caller at a time and giving way to the monolith. */
type Alter = (work: (ddl: Ddl) => Promise<void>) => Promise<void>;

const ROW = `cast(c.seq as char) as seq, convert(legacy_id using utf8mb4) as id, operation, by_bridge as byBridge,
  cast(changed_at as char) as at, timestampdiff(microsecond, changed_at, utc_timestamp(6)) div 1000 as ageMs`;

const sumOf = (rows: readonly Row[]): string =>
  digest(rows.map(({ seq, id, at }) => [seq, id, at]).sort());

const changesOf = (rows: readonly Row[]): CapturedChange[] =>
  rows.flatMap(({ id, operation }) =>
    id === null || operation === 'unknown' ? [] : { legacyId: id, operation },
  );

/** Triggers note the key of each row that is written in a small table, where it waits to be copied. */
export class MysqlCapture implements LegacyCapture {
  readonly #changes: string;
  readonly #sql: string;
  #lookedAt = -Infinity;
  #checkedSum: string | undefined;

  constructor(
    private readonly sessions: Sessions,
    private readonly alter: Alter,
    private readonly table: KeyedTable,
    id: string,
  ) {
    const name = bareName(table.table);
    this.#changes = `${table.table.slice(0, -name.length)}${marksName(name)}_${id}`;
    this.#sql = quoteTable(this.#changes);
  }

  async install(): Promise<string> {
    await this.alter(async (ddl) => {
      const { session } = ddl;
      const shape = await describe(session, this.table);
      await refuseCascades(session, shape);
      // It refuses a key that cannot be compared, before anything is left behind.
      keySyntax(shape.key, []);
      await createTable(session, this.#changes, CHANGES);
      await installTriggers(ddl, shape, this.#changes, this.sessions.lastingUser);
    });
    return this.#run(async (session) => {
      const shape = await describe(session, this.table);
      const position: Position = {
        batch: await this.#lastBatch(session),
        seqs: [],
        sum: '',
        facts: (await this.#facts(session, shape)) ?? '',
        witnesses: await chooseWitnesses(session, shape, this.#changes),
      };
      return JSON.stringify(position);
    });
  }

  remove(): Promise<void> {
    return this.alter(async (ddl) => {
      await removeTriggers(ddl, this.#changes);
      await ddl.session.run(`drop table if exists ${this.#sql}`);
    });
  }

  async next(position: string, signal: AbortSignal): Promise<CapturedChanges> {
    const from = JSON.parse(position) as Position;
    const looks = performance.now() - this.#lookedAt > LOOK_EVERY_MS;
    const page = looks
      ? await this.#lookAndRead(from, signal)
      : await this.#run((session) => this.#read(session, from, from.facts), signal);
    if (looks) this.#lookedAt = performance.now();
    return page;
  }

  /** `seen` is the table, if this transaction has looked at it. */
  async #read(
    session: Session,
    from: Position,
    facts: string,
    seen?: Shape,
  ): Promise<CapturedChanges> {
    const batch = await this.#flag(session, from);
    const rows = await session.run<Row[]>(
      `select ${ROW} from ${this.#sql} c force index (queue) where processed = 0 order by batch, c.seq limit ${PAGE_SIZE}`,
    );
    const isOurs = batch === from.batch && (await this.#isFlaggedAsCopied(session, from));
    let gap: string | undefined;
    if (!isOurs)
      gap = "the monolith's database or the outbox has gone back in time, or has a clone";
    else if (facts !== from.facts) gap = 'its columns, partitions or triggers have changed';
    else if (rows.some(({ operation }) => operation === 'unknown'))
      gap = 'it was written while its triggers could not tell how';

    let { witnesses } = from;
    if (seen || rows.length > 0 || gap) {
      const shape = seen ?? (await describe(session, this.table));
      if (!gap && (await haveRowsVanished(session, shape, this.#changes, witnesses)))
        gap = 'rows may have been removed without a trigger, as by TRUNCATE';
      witnesses = await chooseWitnesses(session, shape, this.#changes);
      if (!gap && (await haveRowsAppeared(session, this.#changes, from.witnesses, witnesses)))
        gap = 'rows have been added without a trigger, as by EXCHANGE PARTITION';
    }

    const copied = rows.length > 0 && {
      batch: batch + 1,
      seqs: rows.map(({ seq }) => seq),
      sum: sumOf(rows),
    };
    const to: Position = {
      ...from,
      batch,
      ...(!isOurs && { seqs: [] }),
      ...copied,
      facts,
      witnesses,
    };
    return {
      changes: changesOf(rows.filter(({ byBridge }) => !byBridge)),
      bridged: changesOf(rows.filter(({ byBridge }) => byBridge)),
      position: JSON.stringify(to),
      gap,
      behindMs: rows.length === PAGE_SIZE ? Math.max(0, Number(rows.at(-1)?.ageMs)) : undefined,
    };
  }

  /**
   * Flags the rows that were copied last, and prunes those before them. Returns the last batch that is flagged.
   * Rows are named by their primary key, so that no statement waits for the monolith or locks a gap.
   */
  async #flag(session: Session, { batch, seqs, sum }: Position): Promise<number> {
    const last = await this.#lastBatch(session);
    if (last !== batch - 1 || seqs.length === 0) return last;
    const among = (some: readonly string[]): string => `c.seq in (${some.map(BigInt).join(', ')})`;
    const table = `${this.#sql} c force index (primary)`;
    if (sumOf(await session.run<Row[]>(`select ${ROW} from ${table} where ${among(seqs)}`)) !== sum)
      return last;

    await session.run(`update ${table} set processed = 1, batch = ${batch} where ${among(seqs)}`);
    const old = await session.run<{ seq: string }[]>(
      `select cast(seq as char) as seq from ${this.#sql} where processed = 1 and batch < ${batch} limit ${2 * PAGE_SIZE}`,
    );
    if (old.length > 0)
      await session.run(`delete c from ${table} where ${among(old.map(({ seq }) => seq))}`);
    return batch;
  }

  /** False if the last batch has other rows than those that this outbox got, as when its clone has flagged them. */
  async #isFlaggedAsCopied(session: Session, { batch, seqs, sum }: Position): Promise<boolean> {
    if (seqs.length === 0 || sum === this.#checkedSum) return true;
    const flagged = `select ${ROW} from ${this.#sql} c where processed = 1 and batch = ${batch}`;
    if (sumOf(await session.run<Row[]>(flagged)) !== sum) return false;
    this.#checkedSum = sum;
    return true;
  }

  async #lastBatch(session: Session): Promise<number> {
    const sql = `select max(batch) as batch from ${this.#sql} where processed = 1`;
    const found = await unlessMissing(session.run<[{ batch: string | null }]>(sql));
    if (found) return Number(found[0].batch);
    throw invalidConfig(
      `the monolith has no table ${quote(this.#changes)}. Call addCapture() again`,
    );
  }

  /** It puts back the triggers if need be, and throws while changes can pass unseen. */
  async #lookAndRead(
    from: Position,
    signal: AbortSignal,
    isMended = false,
  ): Promise<CapturedChanges> {
    const page = await this.#run(async (session) => {
      const shape = await describe(session, this.table);
      await refuseCascades(session, shape).catch(async (error: unknown) => {
        await this.#noteUnknown(session);
        throw error;
      });
      const facts = await this.#facts(session, shape);
      if (facts === undefined && !isMended) return undefined;
      return this.#read(session, from, facts ?? '', shape);
    }, signal);
    if (page) return page;
    await this.alter(async (ddl) => {
      // A capture that has just been removed stays so.
      await this.#lastBatch(ddl.session);
      const shape = await describe(ddl.session, this.table);
      await installTriggers(ddl, shape, this.#changes, this.sessions.lastingUser);
    });
    return this.#lookAndRead(from, signal, true);
  }

  /** So that a pass follows once the cause is gone. */
  async #noteUnknown(session: Session): Promise<void> {
    const noted = `select 1 from ${this.#sql} where processed = 0 and operation = 'unknown' limit 1`;
    if ((await session.run<unknown[]>(noted)).length > 0) return;
    await session.run(
      `insert into ${this.#sql} (operation, changed_at) values ('unknown', utc_timestamp(6))`,
    );
    await session.run('commit');
  }

  /** Undefined if the triggers need mending. */
  async #facts(session: Session, shape: Shape): Promise<string | undefined> {
    const made = await inspectTriggers(session, shape, this.#changes);
    const columns = shape.columns.map(({ name, type, collation }) => [name, type, collation]);
    return made && digest([made, columns, await partitionsOf(session, shape)]);
  }

  #run<T>(work: (session: Session) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.sessions.run(work, { signal, timeoutMs: TIMEOUT_MS });
  }
}
