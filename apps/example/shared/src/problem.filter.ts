import { STATUS_CODES } from 'node:http';
import {
  type ArgumentsHost,
  Catch,
  type ExceptionFilter,
  HttpException,
  Logger,
  ServiceUnavailableException,
} from '@nestjs/common';
import type { Request, Response } from 'express';
import { z } from 'zod';

export const Problem = z.object({
  title: z.string(),
  status: z.int(),
  detail: z.string(),
  errors: z.array(z.object({ field: z.string(), message: z.string() })).optional(),
});
type Problem = z.infer<typeof Problem>;

export const BODY_LIMIT = '100kb';

/** Answers every error with a problem document (RFC 9457). */
@Catch()
export class ProblemFilter implements ExceptionFilter {
  catch(error: unknown, host: ArgumentsHost): void {
    const response = host.switchToHttp().getResponse<Response>();
    // A health check that fails has a report of its own.
    if (
      error instanceof ServiceUnavailableException &&
      host.switchToHttp().getRequest<Request>().path.startsWith('/health/')
    ) {
      response.status(error.getStatus()).json(error.getResponse());
      return;
    }
    const { status, ...rest } = describe(error);
    if (status >= 500) Logger.error(error, 'ProblemFilter');
    response
      .status(status)
      .type('application/problem+json')
      .json({ title: STATUS_CODES[status], status, ...rest });
  }
}

function describe(error: unknown): Omit<Problem, 'title'> {
  if (error instanceof HttpException) {
    const status = error.getStatus();
    if (status === 413) return { status, detail: `The body is over ${BODY_LIMIT}. Send less.` };
    // Express's own errors come wrapped, and name no remedy.
    const remedy = error.cause ? '. Send a well-formed URL, and JSON in UTF-8.' : '';
    const { errors } = Object(error.getResponse()) as Partial<Problem>;
    return { status, detail: error.message + remedy, errors };
  }
  const { code, message } = Object(error) as { code?: unknown; message: string };
  if (code === 'not_owner') return { status: 409, detail: message };
  if (/^(E[A-Z]{6,}|08...|57P..)$/.test(String(code)) || /connect/i.test(message)) {
    return {
      status: 503,
      detail: 'The database is not available. Try again with the same Idempotency-Key.',
    };
  }
  return { status: 500, detail: 'The request failed. The cause is in the log.' };
}
