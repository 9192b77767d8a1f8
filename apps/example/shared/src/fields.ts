import { z } from 'zod';

/** One line of text that a database and a terminal can take. */
export function line(maxLength: number): z.ZodString {
  return z
    .string()
    .trim()
    .min(1, 'must not be empty')
    .max(maxLength)
    .refine(
      (text) => !/[\p{Cc}\p{Surrogate}]/u.test(text),
      'must not hold control characters or half a surrogate pair',
    );
}

/** In lower case, as PostgreSQL prints it, so that one record has one key. */
export const id = z.uuid().toLowerCase();
