import {
  type ArgumentsHost,
  Catch,
  type ExceptionFilter,
  HttpException,
  Logger,
} from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { answerTo } from '#inbox';

/** What other guards answer. A sender retries these. */
const KEPT = [401, 403, 429];

/**
 * Takes every error, ahead of the application's filters: a `BadRequestException` from some service
 * that a handler calls would otherwise fail the event for good.
 */
@Catch()
export class WebhookFilter implements ExceptionFilter {
  readonly #logger = new Logger('Ferrybox');

  constructor(private readonly host: HttpAdapterHost) {}

  catch(error: unknown, context: ArgumentsHost): void {
    const { status, headers, message } =
      error instanceof HttpException && KEPT.includes(error.getStatus())
        ? { status: error.getStatus(), headers: {}, message: error.message }
        : answerTo(error);
    if (status === 500) this.#logger.error(error);

    const { httpAdapter } = this.host;
    const response = context.switchToHttp().getResponse<unknown>();
    if (httpAdapter.isHeadersSent(response)) return void httpAdapter.end(response);
    // As plain text, because the sender shows it as the delivery's last error.
    const all = { ...headers, 'content-type': 'text/plain; charset=utf-8' };
    for (const [name, value] of Object.entries(all)) httpAdapter.setHeader(response, name, value);
    httpAdapter.reply(response, message, status);
  }
}
