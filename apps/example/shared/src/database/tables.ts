import type { JSONColumnType } from 'kysely';
import type { Customer } from '../customer.js';
import type { Order, OrderLine } from '../order.js';

export interface Tables {
  customers: Customer;
  orders: Omit<Order, 'lines' | 'total'> & { lines: JSONColumnType<OrderLine[]> };
  idempotencyKeys: { key: string; fingerprint: string; response: string | null };
  flags: { name: string; percent: number };

  // The read models, which only the worker's projections write.
  searchNames: { customerId: string; name: string };
  searchOrders: Pick<Order, 'id' | 'customerId' | 'status'> & {
    customerName: string;
    skus: string;
  };
  revenueOrders: { id: string; day: string; total: number };
  revenueDays: { day: string; orders: number; total: number };
}
