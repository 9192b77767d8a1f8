import { randomUUID } from 'node:crypto';
import { ConflictException, Injectable, NotFoundException, Optional } from '@nestjs/common';
import { Outbox, transaction } from 'ferrybox';
import { Endpoints } from 'ferrybox/endpoints';
import {
  type Customer,
  CustomerChanged,
  CustomerDeleted,
  CustomerRegistered,
} from '../../../shared/src/customer.js';
import { CustomerMigration } from '../../../shared/src/customer-migration.js';
import { Database, type Trx } from '../../../shared/src/database/database.js';
import { Idempotency } from '../http/idempotency.js';
import type { CustomerChanges, NewCustomer } from './customers.requests.js';

@Injectable()
export class CustomersService {
  constructor(
    private readonly db: Database,
    private readonly outbox: Outbox,
    private readonly idempotency: Idempotency,
    @Optional() private readonly migration?: CustomerMigration,
    @Optional() private readonly subscriptions?: Endpoints,
  ) {}

  register(request: NewCustomer, idempotencyKey: string | undefined): Promise<Customer> {
    return this.idempotency.once(idempotencyKey, ['register customer', request], async (trx) => {
      const id = request.id ?? randomUUID();
      await this.migration?.customers.claim(trx, id);
      const customer = await trx
        .insertInto('customers')
        .values({ ...request, id })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirst();
      if (!customer)
        throw new ConflictException('id: a customer has this id. Leave it out to get a new one.');
      await this.outbox.append(trx, CustomerRegistered.create(customer));
      return customer;
    });
  }

  async find(id: string): Promise<Customer> {
    const customer = await this.db
      .selectFrom('customers')
      .selectAll()
      .where('id', '=', id)
      .executeTakeFirst();
    return customer ?? notFound(id);
  }

  change(id: string, changes: CustomerChanges): Promise<Customer> {
    return transaction(this.db, async (trx) => {
      await this.migration?.customers.claim(trx, id);
      return this.changeIn(trx, id, changes);
    });
  }

  async changeIn(trx: Trx, id: string, changes: CustomerChanges): Promise<Customer> {
    // The snapshot is the row that the update returns, so it holds what others changed too.
    const customer = await trx
      .updateTable('customers')
      .set(changes)
      .where('id', '=', id)
      .returningAll()
      .executeTakeFirst();
    if (!customer) notFound(id);
    await this.outbox.append(trx, CustomerChanged.create(customer));
    return customer;
  }

  delete(id: string): Promise<void> {
    return transaction(this.db, async (trx) => {
      await this.migration?.customers.claim(trx, id);
      const customer = await trx
        .selectFrom('customers')
        .select('id')
        .where('id', '=', id)
        .forUpdate()
        .executeTakeFirst();
      if (!customer) notFound(id);
      const order = await trx
        .selectFrom('orders')
        .select('id')
        .where('customerId', '=', id)
        .limit(1)
        .executeTakeFirst();
      if (order)
        throw new ConflictException('This customer has orders, so it is kept. Change it instead.');

      const tenant = customer.id;
      for (const endpoint of (await this.subscriptions?.list({ tenant }, trx)) ?? [])
        await this.subscriptions?.remove({ tenant, id: endpoint.id }, trx);
      await trx.deleteFrom('customers').where('id', '=', id).execute();
      await this.outbox.append(trx, CustomerDeleted.create({ id }), { tombstone: true });
    });
  }
}

function notFound(id: string): never {
  throw new NotFoundException(`No customer has the id ${id}.`);
}
