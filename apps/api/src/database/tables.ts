import type { JSONColumnType } from 'kysely';
import type { Customer } from '../../../shared/src/customer.js';
import type { Order, OrderLine } from '../../../shared/src/order.js';

export interface Tables {
  customers: Customer;
  orders: Omit<Order, 'lines' | 'total'> & { lines: JSONColumnType<OrderLine[]> };
  idempotencyKeys: { key: string; fingerprint: string; response: string | null };
}
