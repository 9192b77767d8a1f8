import { type RawBuilder, type SelectQueryBuilder, sql } from 'kysely';
import type { Transaction } from '#core/writer';
import { db, type Statement } from '../builder.js';
import { integerOf, isTrue, sessionIn } from '../session.js';
import type { Tables } from '../tables.js';

export type Side = 'legacy' | 'new';

/**
 * The side that owns a record. While a record is `moving`, the new service cannot write it, and the
 * monolith may be unable to.
 */
export type Owner = Side | 'moving';

/** A row of the id map. */
export interface MappedRecord {
  readonly id: string;
  readonly legacyId: string | null;
  readonly imported: boolean;
  readonly born: boolean;
  readonly epoch: number;
  readonly owner: Owner;
}

export type LinkedRecord = MappedRecord & { readonly legacyId: string };

const COLUMNS = ['id', 'legacy_id as legacyId', 'imported', 'born', 'epoch', 'owner'] as const;

const CHANGES = {
  import: { imported: true },
  'undo the import': { imported: false },
  'begin to move': { epoch: sql<number>`epoch + 1`, settled: false },
  settle: { settled: true },
};

const isAny = (column: 'id' | 'legacy_id', ids: readonly string[]): RawBuilder<boolean> =>
  sql`${sql.ref(column)} = any (${ids})`;

/** One entity's rows of the id map. Every statement takes its locks in the order of the legacy ids. */
export class IdMapRows {
  readonly #all: SelectQueryBuilder<Tables, 'id_map', MappedRecord>;

  constructor(
    private readonly schema: string,
    readonly entity: string,
  ) {
    this.#all = db.selectFrom('id_map').select(COLUMNS).where('entity', '=', entity);
  }

  async byId(trx: Transaction, ids: readonly string[]): Promise<Map<string, MappedRecord>> {
    const found = await this.#about<MappedRecord>(trx, ids, this.#all.where(isAny('id', ids)));
    return new Map(found.map((record) => [record.id, record]));
  }

  async byLegacyId(
    trx: Transaction,
    legacyIds: readonly string[],
  ): Promise<Map<string, LinkedRecord>> {
    const found = await this.#about(trx, legacyIds, this.#all.where(isAny('legacy_id', legacyIds)));
    return new Map(found.map((record) => [record.legacyId, record]));
  }

  /** The records as they are once this transaction has them to itself. */
  lock<R extends MappedRecord = LinkedRecord>(
    trx: Transaction,
    ids: readonly string[],
  ): Promise<R[]> {
    return this.#about<R>(
      trx,
      ids,
      this.#all.where(isAny('id', ids)).orderBy('legacy_id').forNoKeyUpdate(),
    );
  }

  /** A page of those that are imported or not the monolith's, in the order of their ids. */
  page(trx: Transaction, after: string, size: number): Promise<MappedRecord[]> {
    return this.#records(
      trx,
      this.#all
        .where('id', '>', after)
        .where(sql<boolean>`(imported or owner <> 'legacy')`)
        .orderBy('id')
        .limit(size),
    );
  }

  /** Adds the legacy ids that are not known, and returns those. One past the end of `ids` is given a UUID. */
  insert(
    trx: Transaction,
    legacyIds: readonly string[],
    ids: readonly string[],
    imported: boolean,
  ): Promise<LinkedRecord[]> {
    return this.#about(
      trx,
      legacyIds,
      db
        .insertInto('id_map')
        .columns(['entity', 'legacy_id', 'id', 'imported'])
        .expression(
          sql`select ${this.entity}, legacy_id, coalesce(id, @schema@.new_event_id()::text), ${imported}
            from unnest(${legacyIds}::text[], ${ids}::text[]) given (legacy_id, id) order by legacy_id collate "C"`,
        )
        .onConflict((conflict) => conflict.doNothing())
        .returning(COLUMNS),
    );
  }

  /** Notes records that were created in the new service, unless they are known. */
  async bear(trx: Transaction, ids: readonly string[]): Promise<void> {
    await this.#about(
      trx,
      ids,
      sql`insert into @schema@.id_map (entity, id, imported, born, epoch)
        select ${this.entity}, id, true, true, 1 from unnest(${ids}::text[]) id order by id on conflict do nothing`,
    );
  }

  /** Gives such records their legacy ids, unless they have one. */
  async link(trx: Transaction, links: readonly { id: string; legacyId: string }[]): Promise<void> {
    const [ids, legacyIds] = [links.map(({ id }) => id), links.map(({ legacyId }) => legacyId)];
    await this.#about(
      trx,
      ids,
      sql`update @schema@.id_map m set legacy_id = given.legacy_id from unnest(${ids}::text[], ${legacyIds}::text[]) given (id, legacy_id)
        where entity = ${this.entity} and m.id = any (${ids}) and m.id = given.id and m.legacy_id is null`,
    );
  }

  /** Changes records that are locked. */
  update(
    trx: Transaction,
    records: readonly MappedRecord[],
    change: keyof typeof CHANGES,
  ): Promise<LinkedRecord[]> {
    const ids = records.map(({ id }) => id);
    return this.#about(
      trx,
      ids,
      db
        .updateTable('id_map')
        .set(CHANGES[change])
        .where('entity', '=', this.entity)
        .where(isAny('id', ids))
        .returning(COLUMNS),
    );
  }

  async setEpochs(
    trx: Transaction,
    records: readonly MappedRecord[],
    epochs: readonly number[],
  ): Promise<void> {
    const ids = records.map(({ id }) => id);
    await this.#about(
      trx,
      ids,
      sql`update @schema@.id_map m set epoch = given.epoch from unnest(${ids}::text[], ${epochs}::integer[]) given (id, epoch)
        where entity = ${this.entity} and m.id = given.id collate "C"`,
    );
  }

  async count(trx: Transaction): Promise<Record<Owner, number>> {
    const rows = await sessionIn(trx, this.schema).rows(
      db
        .selectFrom('id_map')
        .select(['owner', sql<number>`count(*)::integer`.as('count')])
        .where('entity', '=', this.entity)
        .where(sql<boolean>`(imported or epoch > 0)`)
        .groupBy('owner'),
    );
    return {
      legacy: 0,
      moving: 0,
      new: 0,
      ...Object.fromEntries(rows.map((row) => [row.owner, integerOf(row.count)])),
    };
  }

  /** A statement about no ids is not sent. */
  async #about<R = LinkedRecord>(
    trx: Transaction,
    ids: readonly string[],
    statement: Statement<unknown>,
  ): Promise<R[]> {
    return ids.length === 0 ? [] : this.#records<R>(trx, statement);
  }

  async #records<R>(trx: Transaction, statement: Statement<unknown>): Promise<R[]> {
    const rows = (await sessionIn(trx, this.schema).rows(statement)) as MappedRecord[];
    return rows.map(
      (row) =>
        ({
          ...row,
          imported: isTrue(row.imported),
          born: isTrue(row.born),
          epoch: integerOf(row.epoch),
        }) as R,
    );
  }
}
