import { defineEvent } from 'ferrybox';
import { z } from 'zod';
import { id, line } from './fields.js';

export const OrderLine = z.strictObject({
  sku: line(64),
  quantity: z.int().min(1).max(1000),
  unitPrice: z.int().min(0).max(1_000_000_000).describe('In cents.'),
});
export type OrderLine = z.infer<typeof OrderLine>;

export const Order = z.object({
  id,
  customerId: id,
  status: z.enum(['placed', 'cancelled']),
  lines: z.array(OrderLine).min(1).max(100),
  total: z.int().describe('In cents.'),
});
export type Order = z.infer<typeof Order>;

const key = (order: Order): string => `order/${order.id}`;

// Each is a whole snapshot of the order, so a mirror needs only the newest.
export const OrderPlaced = defineEvent({ type: 'order.placed', schema: Order, key });
export const OrderChanged = defineEvent({ type: 'order.changed', schema: Order, key });
export const OrderCancelled = defineEvent({ type: 'order.cancelled', schema: Order, key });

// It is scheduled for later, so it has no key.
export const ReminderDue = defineEvent({
  type: 'reminder.due',
  schema: z.object({ orderId: id, customerId: id }),
});
