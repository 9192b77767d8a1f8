import { z } from 'zod';
import { Order } from '../../../shared/src/order.js';
import { body } from '../http/validation.js';

const { customerId, lines } = Order.shape;

export const NewOrder = body({ customerId, lines });
export type NewOrder = z.infer<typeof NewOrder>;

export const OrderChanges = body({ lines });
export type OrderChanges = z.infer<typeof OrderChanges>;

export const Reminder = body({ at: z.iso.datetime({ offset: true }) });
export type Reminder = z.infer<typeof Reminder>;
