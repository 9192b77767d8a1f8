import { randomUUID } from 'node:crypto';
import {
  ConflictException,
  Injectable,
  NotFoundException,
  UnprocessableEntityException,
} from '@nestjs/common';
import { Outbox, transaction } from 'ferrybox';
import {
  type Order,
  OrderCancelled,
  OrderChanged,
  OrderPlaced,
  ReminderDue,
} from '../../../shared/src/order.js';
import { Database, type Trx } from '../../../shared/src/database/database.js';
import { Idempotency } from '../http/idempotency.js';
import type { NewOrder, OrderChanges, Reminder } from './orders.requests.js';

@Injectable()
export class OrdersService {
  constructor(
    private readonly db: Database,
    private readonly outbox: Outbox,
    private readonly idempotency: Idempotency,
  ) {}

  place(request: NewOrder, idempotencyKey: string | undefined): Promise<Order> {
    return this.idempotency.once(idempotencyKey, ['place order', request], async (trx) => {
      await keepCustomer(trx, request.customerId);
      const row = { id: randomUUID(), status: 'placed' as const, ...request };
      const order = withTotal(row);

      await trx
        .insertInto('orders')
        .values({ ...row, lines: JSON.stringify(row.lines) })
        .execute();
      await this.outbox.append(trx, OrderPlaced.create(order));
      return order;
    });
  }

  async find(id: string): Promise<Order> {
    const row = await this.db
      .selectFrom('orders')
      .selectAll()
      .where('id', '=', id)
      .executeTakeFirst();
    return withTotal(row ?? notFound(id));
  }

  change(id: string, { lines }: OrderChanges): Promise<Order> {
    return transaction(this.db, async (trx) => {
      const order = withTotal({ ...(await lockOpenOrder(trx, id)), lines });
      await trx
        .updateTable('orders')
        .set({ lines: JSON.stringify(lines) })
        .where('id', '=', id)
        .execute();
      await this.outbox.append(trx, OrderChanged.create(order));
      return order;
    });
  }

  /** Replaces the order's reminder, if it has one that has not gone yet. */
  remind(id: string, { at }: Reminder): Promise<void> {
    return transaction(this.db, async (trx) => {
      const { id: orderId, customerId } = await lockOpenOrder(trx, id);
      const options = { deliverAt: new Date(at), cancelKey: `reminder/${orderId}` };
      await this.outbox.cancel(trx, options.cancelKey);
      await this.outbox.append(trx, ReminderDue.create({ orderId, customerId }, options));
    });
  }

  cancel(id: string, idempotencyKey: string | undefined): Promise<Order> {
    return this.idempotency.once(idempotencyKey, ['cancel order', id], async (trx) => {
      const before = await lockOrder(trx, id);
      if (before.status === 'cancelled') return before;
      const order: Order = { ...before, status: 'cancelled' };

      await trx.updateTable('orders').set({ status: order.status }).where('id', '=', id).execute();
      await this.outbox.append(trx, OrderCancelled.create(order));
      await this.outbox.cancel(trx, `reminder/${order.id}`);
      return order;
    });
  }
}

function withTotal(row: Omit<Order, 'total'>): Order {
  return {
    ...row,
    total: row.lines.reduce((sum, line) => sum + line.quantity * line.unitPrice, 0),
  };
}

/** Locked before it is read, so that the event's snapshot is the state that commits. */
async function lockOrder(trx: Trx, id: string): Promise<Order> {
  const row = await trx
    .selectFrom('orders')
    .selectAll()
    .where('id', '=', id)
    .forUpdate()
    .executeTakeFirst();
  return withTotal(row ?? notFound(id));
}

async function lockOpenOrder(trx: Trx, id: string): Promise<Order> {
  const order = await lockOrder(trx, id);
  if (order.status !== 'cancelled') return order;
  throw new ConflictException('This order is cancelled. Place a new one.');
}

/** Keeps the customer from being deleted until the transaction ends. */
async function keepCustomer(trx: Trx, id: string): Promise<void> {
  const customer = await trx
    .selectFrom('customers')
    .select('id')
    .where('id', '=', id)
    .forKeyShare()
    .executeTakeFirst();
  if (!customer) {
    throw new UnprocessableEntityException(
      `customerId: no customer has the id ${id}. POST /customers first.`,
    );
  }
}

function notFound(id: string): never {
  throw new NotFoundException(`No order has the id ${id}.`);
}
