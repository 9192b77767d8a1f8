import type { z } from 'zod';
import { Customer } from '../../../shared/src/customer.js';
import { body } from '../http/validation.js';

const { id, name, email } = Customer.shape;

export const NewCustomer = body({ id: id.optional(), name, email });
export type NewCustomer = z.infer<typeof NewCustomer>;

export const CustomerChanges = body({ name: name.optional(), email: email.optional() }).refine(
  (changes) => Object.keys(changes).length > 0,
  'must hold name, email or both',
);
export type CustomerChanges = z.infer<typeof CustomerChanges>;
