import { Injectable } from '@nestjs/common';
import type { EventOf, ProjectionContext } from 'ferrybox';
import { Projects } from 'ferrybox/nest';
import { CustomerChanged, CustomerDeleted, CustomerRegistered } from '../../shared/src/customer.js';
import { Database } from '../../shared/src/database/database.js';
import { OrderCancelled, OrderChanged, OrderPlaced } from '../../shared/src/order.js';

/**
 * The index behind `GET /search`. An order and its customer have different keys, so either may come
 * first. `db` only builds the queries: the context runs them, in the projection's transaction.
 */
@Injectable()
export class SearchProjection {
  constructor(private readonly db: Database) {}

  @Projects('search', OrderPlaced)
  @Projects('search', OrderChanged)
  @Projects('search', OrderCancelled)
  async order(
    { payload }: EventOf<typeof OrderPlaced>,
    { query }: ProjectionContext,
  ): Promise<void> {
    const { id, customerId, status, lines } = payload;
    const [customer] = await query<{ name: string }>(
      this.db.selectFrom('searchNames').select('name').where('customerId', '=', customerId),
    );
    const row = {
      customerId,
      status,
      customerName: customer?.name ?? '',
      skus: lines.map(({ sku }) => sku).join(' '),
    };
    await query(
      this.db
        .insertInto('searchOrders')
        .values({ id, ...row })
        .onConflict((conflict) => conflict.column('id').doUpdateSet(row)),
    );
  }

  @Projects('search', CustomerRegistered)
  @Projects('search', CustomerChanged)
  async customer(
    { payload: { id, name } }: EventOf<typeof CustomerChanged>,
    { query }: ProjectionContext,
  ): Promise<void> {
    await query(
      this.db
        .insertInto('searchNames')
        .values({ customerId: id, name })
        .onConflict((conflict) => conflict.column('customerId').doUpdateSet({ name })),
    );
    await query(
      this.db.updateTable('searchOrders').set({ customerName: name }).where('customerId', '=', id),
    );
  }

  @Projects('search', CustomerDeleted)
  async forget(
    { payload }: EventOf<typeof CustomerDeleted>,
    { query }: ProjectionContext,
  ): Promise<void> {
    await query(this.db.deleteFrom('searchNames').where('customerId', '=', payload.id));
  }
}
