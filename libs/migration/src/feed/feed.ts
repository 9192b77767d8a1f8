import { createHash } from 'node:crypto';
import { z } from 'zod';
import { invalidRequest, LIMITS, parseRequest, quote, UUID } from '#core';
import { type Contract, defineEvent } from '#core/events';
import { type Transaction, Outbox } from '#core/writer';
import { FeedRow, type StrayWrite } from '#store/migrating';
import { inTransaction } from '../database.js';
import type { EntityContext } from '../entity/context.js';
import type { CapturedChange, LegacyCapture } from '../legacy/store.js';
import { NEW_PASS } from './pass.js';

/** `check` comes from a pass, which does not know what has happened to the record. */
export interface Notice {
  readonly legacyId: string;
  readonly operation: CapturedChange['operation'] | 'check';
}

const reports = z.array(z.object({ id: z.string().regex(UUID) }));

const change = z.object({ legacyId: z.string(), operation: z.string() });

const hash = (text: string): string => createHash('sha256').update(text).digest('hex');

/** The capture of a monolith that has no outbox, as the new service's outbox keeps it. */
export class Feed {
  #defined: Contract<typeof change> | undefined;

  constructor(private readonly context: EntityContext) {}

  /** Of the events that say which record has changed. */
  get type(): string {
    return `legacy.${this.context.legacy.name}`;
  }

  /** Defined at its first use, since on PostgreSQL a table's name need not make a valid type. */
  get #contract(): Contract<typeof change> {
    const prefix = `legacy/${this.context.records.entity}/`;
    return (this.#defined ??= defineEvent({
      type: this.type,
      schema: change,
      key: ({ legacyId }) =>
        prefix +
        (Buffer.byteLength(prefix + legacyId) <= LIMITS.keyBytes ? legacyId : hash(legacyId)),
    }));
  }

  within<T>(work: (row: FeedRow, trx: Transaction) => Promise<T>): Promise<T> {
    const { db, schema, records } = this.context;
    return inTransaction(db, (trx) => work(new FeedRow(trx, schema, records.entity), trx));
  }

  /** Each entity of each outbox has a capture of its own, so that none takes another's changes. */
  async open(): Promise<LegacyCapture> {
    const { legacy, records } = this.context;
    if (!legacy.capture) {
      throw invalidRequest(
        `${quote(legacy.name)} is captured into an outbox in the monolith's own database. Run "ferrybox capture" there.`,
      );
    }
    const outboxId = await this.within((row) => row.outboxId());
    const id = hash(`${outboxId} ${records.entity}`).slice(0, 7);
    return legacy.capture(id);
  }

  async add(): Promise<void> {
    const position = await (await this.open()).install();
    await this.within((row) => row.add(this.context.legacy.name, position, NEW_PASS));
  }

  /** The relays stop first, so that this also works once the monolith is gone. */
  async remove(): Promise<void> {
    const capture = await this.open();
    await this.within((row) => row.remove(this.context.legacy.name));
    await capture.remove();
  }

  strays(): Promise<StrayWrite[]> {
    return this.within((row) => row.strays());
  }

  async dismiss(strays: readonly Pick<StrayWrite, 'id'>[]): Promise<void> {
    const ids = parseRequest(reports, strays).map(({ id }) => id);
    await this.within((row) => row.dismissStrays(ids));
  }

  /** The events hold no value of the row, and their origin keeps them from side effects. */
  async append(trx: Transaction, notices: readonly Notice[]): Promise<void> {
    if (notices.length === 0) return;
    const {
      schema,
      records: { entity },
    } = this.context;
    const events = notices.map((notice) =>
      this.#contract.create(notice, { origin: 'import', metadata: { ...notice, entity } }),
    );
    await new Outbox({ schema }).append(trx, events);
  }
}
