import type { z } from 'zod';
import { invalidRequest } from './errors.js';
import { formatIssues } from './path.js';

export function parseRequest<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
): z.output<Schema> {
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  throw invalidRequest(`Invalid request: ${formatIssues(result.error.issues)}.`);
}
