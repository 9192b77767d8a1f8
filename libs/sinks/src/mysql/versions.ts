import { versionsTable } from '#clients';
import {
  createTable,
  errnoOf,
  isDenied,
  KEY_TYPE,
  quoteTable,
  runBulk,
  type Session,
  unlessMissing,
  upsertInto,
  type Value,
} from '#clients/mysql';
import { quote } from '#core';
import { type DueEvent, isNewer, newestByKey, otherOutbox, type StoredEvent } from '#core/sink';
import { type Mirrored, PAGE_ROWS } from '../differences.js';
import type { RowKeys } from './row-key.js';

/** A key's claim to a row of a mirror with columns: the primary key, as JSON, and since when. */
export interface Claim {
  readonly row: string;
  readonly seq: string;
}

/** An event that is the newest of its key, and what that key claimed before it. */
export interface Change {
  readonly event: StoredEvent;
  readonly claim: Claim | undefined;
}

export interface Known {
  readonly key: Buffer;
  readonly key_version: string;
  /** A table that release 0.1 made has none. */
  readonly epoch?: string;
  readonly outbox_id: string;
  readonly row_key: string | null;
  readonly row_seq: string;
}

// No event has a key with NUL in it.
const TURN_KEY = '\0';
const EPOCH_COLUMN = 'epoch bigint not null default 0';
const NO_SUCH_COLUMN = 1054;
const COLUMN_EXISTS = 1060;
const ASK_AGAIN_MS = 30_000;

/** The table was made by release 0.1. To alter it would commit the batch's transaction. */
export class LacksEpochs extends Error {}

const epochOf = ({ epoch }: Known): number => Number(epoch ?? 0);

export const recordOf = (known: Known | undefined): Mirrored['recorded'] =>
  known && { keyVersion: known.key_version, epoch: epochOf(known), outboxId: known.outbox_id };

/** The table beside a mirror, where versions outlive a row, so that no older event brings it back. */
export class Versions {
  readonly #table: string;
  readonly #addEpochs: string;
  /** Until when it does without a column that its user may not add. */
  #withoutEpochsUntil = 0;

  constructor(mirror: string) {
    this.#table = versionsTable(mirror);
    this.#addEpochs = `alter table ${quoteTable(this.#table)} add ${EPOCH_COLUMN}`;
  }

  create(session: Session): Promise<void> {
    return createTable(
      session,
      this.#table,
      `\`key\` ${KEY_TYPE} primary key, key_version bigint not null, outbox_id char(36) not null,
       row_key text, row_seq bigint, ${EPOCH_COLUMN}, index (row_key(191))`,
    );
  }

  async addEpochs(session: Session): Promise<void> {
    // The server checks the right to alter before it looks for the column.
    const fields = await session.fields(`select * from ${quoteTable(this.#table)} limit 0`);
    if (fields.some(({ name }) => name === 'epoch')) return;
    await session.run(this.#addEpochs).catch((error: unknown) => {
      if (isDenied(error)) this.#withoutEpochsUntil = performance.now() + ASK_AGAIN_MS;
      else if (errnoOf(error) !== COLUMN_EXISTS) throw error;
    });
  }

  /** Locks the batch's keys, and returns the events that are not older than what the mirror has. */
  async raise(
    session: Session,
    events: readonly StoredEvent[],
    outboxId: string,
  ): Promise<Change[]> {
    const newest = newestByKey(events);
    const keys = [...newest.keys()].sort();
    const rows = keys.map((key) => {
      const { keyVersion, epoch = 0 } = newest.get(key) as StoredEvent;
      return [key, keyVersion, outboxId, String(epoch)];
    });
    const keepsEpochs = await this.#raise(session, rows);
    const byKey = await this.#read(session, keys);

    return [...newest].flatMap(([key, event]) => {
      const known = byKey.get(key) as Known;
      const { outbox_id, key_version, row_key, row_seq } = known;
      if (outbox_id !== outboxId) throw otherOutbox(key, this.#table);
      if (!keepsEpochs && known.epoch !== undefined) {
        this.#withoutEpochsUntil = 0;
        throw new LacksEpochs(`${quote(this.#table)} has just been given its column of epochs`);
      }
      if (!keepsEpochs && event.epoch && key_version !== event.keyVersion) throw this.#cannotTell();
      if (isNewer({ epoch: epochOf(known), keyVersion: key_version }, event)) return [];
      return [{ event, claim: row_key === null ? undefined : { row: row_key, seq: row_seq } }];
    });
  }

  /** The record of each event's key, if there is one. */
  async of(session: Session, events: readonly StoredEvent[]): Promise<(Known | undefined)[]> {
    const keys = events.map(({ key }) => key ?? '');
    const known = await unlessMissing(this.#read(session, keys));
    return keys.map((key) => known?.get(key));
  }

  async #read(session: Session, keys: readonly string[]): Promise<Map<string, Known>> {
    const known = await this.#where(session, '`key`', keys);
    return new Map(known.map((row) => [row.key.toString(), row]));
  }

  /** The keys that claim these rows, the latest claim last. */
  async claimants(session: Session, keys: RowKeys, rows: readonly string[]): Promise<Known[]> {
    const spelled = new Set(rows.flatMap((row) => keys.spellingsOf(row)));
    return (await this.#where(session, 'row_key', [...spelled]))
      .map((known) => ({ ...known, row_key: keys.ofClaim(known.row_key ?? '') }))
      .sort((one, other) => Number(BigInt(one.row_seq) - BigInt(other.row_seq)));
  }

  /** Some of the keys that claim a row, in order. */
  claimantsAfter(session: Session, key: string): Promise<Known[]> {
    return session.run(
      `select * from ${quoteTable(this.#table)} where \`key\` > ? and row_key is not null order by \`key\` limit ${PAGE_ROWS}`,
      [key],
    );
  }

  /** Waits until no other transaction has the turn, and keeps it until this one ends. */
  async takeTurn(session: Session): Promise<void> {
    await this.#raise(session, [[TURN_KEY, '0', '', '0']]);
  }

  /** Notes the row that each event's key now claims, or that it claims none. */
  async claim(
    session: Session,
    rows: Iterable<[Pick<StoredEvent, 'key' | 'seq'>, string | null]>,
  ): Promise<void> {
    const names = ['key', 'key_version', 'outbox_id', 'row_key', 'row_seq'];
    await runBulk(
      session,
      upsertInto(session, this.#table, names, (fresh) => [
        `row_key = ${fresh('row_key')}`,
        `row_seq = ${fresh('row_seq')}`,
      ]),
      // raise() has made each of these rows, so the second and third values are never stored.
      [...rows].map(([{ key, seq }, row]) => [key, '0', '', row, row === null ? null : seq]),
    );
  }

  /** Those of the claims that no later one overrules. */
  async standing(session: Session, keys: RowKeys, claims: readonly Claim[]): Promise<Claim[]> {
    const rows = claims.map(({ row }) => row);
    return unbeaten(claims, await this.claimants(session, keys, rows));
  }

  /** The same for new claims, and their `claimants()`. Seqs are handed out again after a failover, so a lost event's claim gives way. */
  async winning<One extends Claim & { readonly event: StoredEvent }>(
    session: Session,
    claims: readonly One[],
    rivals: readonly Known[],
  ): Promise<One[]> {
    const first = claims.filter(({ event }) => event.epoch && !(event as DueEvent).generation);
    const byRow = new Map<string | null, StoredEvent>(first.map(({ row, event }) => [row, event]));
    const lost = rivals.filter((rival) => {
      const event = byRow.get(rival.row_key);
      if (!event || event.key === rival.key.toString()) return false;
      return BigInt(rival.row_seq) >= BigInt(event.seq) && epochOf(rival) < (event.epoch ?? 0);
    });
    if (lost.some(({ epoch }) => epoch === undefined)) throw this.#cannotTell();
    await this.claim(
      session,
      lost.map(({ key, row_seq }) => [{ key: key.toString(), seq: row_seq }, null]),
    );
    const left = rivals.filter((rival) => !lost.includes(rival));
    return unbeaten(claims, left);
  }

  #cannotTell(): Error {
    return new Error(
      `The mirror has a later event for this row, which the source may have lost. To tell, ${quote(this.#table)} needs a column that its user may not add. Run: ${this.#addEpochs}`,
    );
  }

  #where(session: Session, column: string, values: readonly string[]): Promise<Known[]> {
    const head = `select * from ${quoteTable(this.#table)} where ${column} in (`;
    return runBulk(
      session,
      { head, each: '?', tail: ')' },
      values.map((value) => [value]),
    );
  }

  /** Each row is a key, version, outbox and epoch. Says whether the epochs were kept. */
  async #raise(session: Session, rows: readonly Value[][]): Promise<boolean> {
    const keepsEpochs = performance.now() >= this.#withoutEpochsUntil;
    const names = ['key', 'key_version', 'outbox_id', ...(keepsEpochs ? ['epoch'] : [])];
    const upsert = upsertInto(session, this.#table, names, (fresh, stored) => {
      const higher = (name: string): string => `greatest(${stored(name)}, ${fresh(name)})`;
      if (!keepsEpochs) return [`key_version = ${higher('key_version')}`];
      // The version comes first, as an assignment sees those before it.
      return [
        `key_version = case when ${stored('epoch')} = ${fresh('epoch')} then ${higher('key_version')}
           when ${stored('epoch')} > ${fresh('epoch')} then ${stored('key_version')} else ${fresh('key_version')} end`,
        `epoch = ${higher('epoch')}`,
      ];
    });
    const values = keepsEpochs ? rows : rows.map((row) => row.slice(0, names.length));
    await runBulk(session, upsert, values).catch((error: unknown) => {
      const lacksEpochs = keepsEpochs && errnoOf(error) === NO_SUCH_COLUMN;
      throw lacksEpochs ? new LacksEpochs((error as Error).message) : error;
    });
    return keepsEpochs;
  }
}

/** `rivals` come with the latest claim last. */
function unbeaten<One extends Claim>(claims: readonly One[], rivals: readonly Known[]): One[] {
  const latest = new Map(rivals.map(({ row_key, row_seq }) => [row_key, BigInt(row_seq)]));
  return claims.filter(({ row, seq }) => (latest.get(row) ?? 0n) <= BigInt(seq));
}
