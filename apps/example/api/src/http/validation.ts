import { BadRequestException, StandardSchemaValidationPipe } from '@nestjs/common';
import { z } from 'zod';
import { id } from '../../../shared/src/fields.js';

export const IdParams = z.object({ id });
export type IdParams = z.infer<typeof IdParams>;

const NO_BODY = 'must be a JSON object, sent with Content-Type: application/json';

/** The schema of a request body. An unknown field is an error, so a misspelt one is not lost. */
export function body<Shape extends z.ZodRawShape>(
  shape: Shape,
): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: ({ code }) => (code === 'invalid_type' ? NO_BODY : undefined),
  });
}

export const validation = new StandardSchemaValidationPipe({
  exceptionFactory(issues) {
    const errors = issues.slice(0, 20).map(({ path = [], message }) => ({
      field: z.core.toDotPath(path) || 'body',
      message: message.slice(0, 300),
    }));
    const message = errors.map(({ field, message }) => `${field}: ${message}`).join('; ');
    return new BadRequestException({ message, errors });
  },
});
