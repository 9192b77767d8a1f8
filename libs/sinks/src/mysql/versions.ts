import type { StoredEvent } from '#core/sink.js';
import { PAGE_ROWS } from '../differences.js';
import { newestByKey, otherOutbox } from '../mirror.js';
import { runBulk } from './bulk.js';
import { upsertInto } from './rows.js';
import type { Session, Value } from './session.js';
import { createTable, KEY_TYPE, quoteTable } from './table.js';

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
  readonly outbox_id: string;
  readonly row_key: string | null;
  readonly row_seq: string;
}

// No event has a key with NUL in it.
const TURN_KEY = '\0';

/** The table beside a mirror, where versions outlive a row, so that no older event brings it back. */
export class Versions {
  readonly #table: string;

  constructor(mirror: string) {
    this.#table = `${mirror}_versions`;
  }

  create(session: Session): Promise<void> {
    return createTable(
      session,
      this.#table,
      `\`key\` ${KEY_TYPE} primary key, key_version bigint not null, outbox_id char(36) not null,
       row_key text, row_seq bigint, index (row_key(191))`,
    );
  }

  /** Locks the batch's keys, and returns the events that are not older than what the mirror has. */
  async raise(
    session: Session,
    events: readonly StoredEvent[],
    outboxId: string,
  ): Promise<Change[]> {
    const newest = newestByKey(events);
    const keys = [...newest.keys()].sort();
    await this.#raise(
      session,
      keys.map((key) => [key, newest.get(key)?.keyVersion ?? null, outboxId]),
    );
    const byKey = await this.read(session, keys);

    return [...newest].flatMap(([key, event]) => {
      const { outbox_id, key_version, row_key, row_seq } = byKey.get(key) as Known;
      if (outbox_id !== outboxId) throw otherOutbox(key, this.#table);
      if (key_version !== event.keyVersion) return [];
      return [{ event, claim: row_key === null ? undefined : { row: row_key, seq: row_seq } }];
    });
  }

  async read(session: Session, keys: readonly string[]): Promise<Map<string, Known>> {
    const known = await this.#where(session, '`key`', keys);
    return new Map(known.map((row) => [row.key.toString(), row]));
  }

  /** The keys that claim these rows, the latest claim last. */
  claimants(session: Session, rows: readonly string[]): Promise<Known[]> {
    return this.#where(session, 'row_key', [...new Set(rows)], 'order by row_seq');
  }

  /** Some of the keys that claim a row, in order. */
  claimantsAfter(session: Session, key: string): Promise<Known[]> {
    return session.run(
      `select * from ${quoteTable(this.#table)} where \`key\` > ? and row_key is not null order by \`key\` limit ${PAGE_ROWS}`,
      [key],
    );
  }

  /** Waits until no other transaction has the turn, and keeps it until this one ends. */
  takeTurn(session: Session): Promise<void> {
    return this.#raise(session, [[TURN_KEY, '0', '']]);
  }

  /** Notes the row that each event's key now claims, or that it claims none. */
  async claim(session: Session, rows: ReadonlyMap<StoredEvent, string | null>): Promise<void> {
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
  async standing<One extends Claim>(session: Session, claims: readonly One[]): Promise<One[]> {
    const rivals = await this.claimants(
      session,
      claims.map(({ row }) => row),
    );
    const latest = new Map(rivals.map(({ row_key, row_seq }) => [row_key, BigInt(row_seq)]));
    return claims.filter(({ row, seq }) => (latest.get(row) ?? 0n) <= BigInt(seq));
  }

  #where(
    session: Session,
    column: string,
    values: readonly string[],
    order = '',
  ): Promise<Known[]> {
    const head = `select * from ${quoteTable(this.#table)} where ${column} in (`;
    return runBulk(
      session,
      { head, each: '?', tail: `) ${order}` },
      values.map((value) => [value]),
    );
  }

  async #raise(session: Session, rows: readonly Value[][]): Promise<void> {
    const names = ['key', 'key_version', 'outbox_id'];
    const upsert = upsertInto(session, this.#table, names, (fresh, stored) => [
      `key_version = greatest(${stored('key_version')}, ${fresh('key_version')})`,
    ]);
    await runBulk(session, upsert, rows);
  }
}
