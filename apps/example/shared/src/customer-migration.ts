import { Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { type CutOver, type Entity, Migration } from 'ferrybox/migration';
import { CustomerChanged, CustomerDeleted, CustomerRegistered } from './customer.js';
import { Database, type Trx } from './database/database.js';

/** How the monolith's customers become the shop's. docs/guides/leaving-a-monolith.md walks through it. */
@Injectable()
export class CustomerMigration implements OnApplicationShutdown {
  readonly customers: Entity<Trx>;
  readonly cutOver: CutOver<Trx>;
  readonly #migration: Migration<Database>;

  constructor(private readonly db: Database) {
    this.#migration = new Migration({ db });
    const url = { env: 'LEGACY_DATABASE_URL' };
    const isMongodb = process.env.LEGACY_DATABASE_URL?.startsWith('mongodb');
    this.customers = this.#migration.entity({
      name: 'customer',
      legacy: isMongodb ? { url, collection: 'customers' } : { url, table: 'customers', key: 'id' },
      contract: CustomerChanged,
      map: (row, ids) => ({ id: ids.id, name: row.full_name, email: row.e_mail }),
      applyAll: (trx, arrivals) =>
        trx
          .insertInto('customers')
          .values(arrivals.map(({ payload }) => payload))
          .onConflict((conflict) =>
            conflict.column('id').doUpdateSet((row) => ({
              name: row.ref('excluded.name'),
              email: row.ref('excluded.email'),
            })),
          )
          .execute(),
      deleted: {
        contract: CustomerDeleted,
        apply: (trx, id) => trx.deleteFrom('customers').where('id', '=', id).execute(),
      },
      bridge: {
        contracts: [CustomerRegistered],
        map: ({ name, email }) => ({ full_name: name, e_mail: email }),
      },
    });
    this.cutOver = this.customers.cutOver({
      flag: async ({ bucket }) => {
        const flag = await db
          .selectFrom('flags')
          .select('percent')
          .where('name', '=', 'customers')
          .executeTakeFirst();
        return flag && bucket < flag.percent;
      },
    });
  }

  /** The shop's feature flag is a row. Any flag service would do. */
  async setFlag(percent: number): Promise<void> {
    await this.db
      .insertInto('flags')
      .values({ name: 'customers', percent })
      .onConflict((conflict) => conflict.column('name').doUpdateSet({ percent }))
      .execute();
  }

  onApplicationShutdown(): Promise<void> {
    return this.#migration.close();
  }
}
