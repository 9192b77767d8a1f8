import { defineEvent } from 'ferrybox';
import { z } from 'zod';
import { id, line } from './fields.js';

export const Customer = z.object({ id, name: line(200), email: z.email().max(254) });
export type Customer = z.infer<typeof Customer>;

const key = (customer: { id: string }): string => `customer/${customer.id}`;

export const CustomerRegistered = defineEvent({
  type: 'customer.registered',
  schema: Customer,
  key,
});
export const CustomerChanged = defineEvent({ type: 'customer.changed', schema: Customer, key });
export const CustomerDeleted = defineEvent({
  type: 'customer.deleted',
  schema: z.object({ id }),
  key,
});
