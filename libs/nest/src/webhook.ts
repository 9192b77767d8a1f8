import type { IncomingMessage } from 'node:http';
import {
  type ArgumentsHost,
  type CanActivate,
  Catch,
  createParamDecorator,
  type ExceptionFilter,
  type ExecutionContext,
  HttpException,
  Injectable,
  Logger,
  UseFilters,
  UseGuards,
} from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { answerTo, Inbox, type InboxMessage } from '#inbox';

const verified = new WeakMap<IncomingMessage, InboxMessage>();

const requestOf = (context: ExecutionContext): IncomingMessage =>
  context.switchToHttp().getRequest();

@Injectable()
class WebhookGuard implements CanActivate {
  constructor(private readonly inbox: Inbox) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const request = requestOf(context);
    if (!verified.has(request)) verified.set(request, await this.inbox.verify(request));
    return true;
  }
}

/** What other guards answer. A sender retries these. */
const KEPT = [401, 403, 429];

/**
 * Takes every error, ahead of the application's filters: a `BadRequestException` from some service
 * that a handler calls would otherwise fail the event for good.
 */
@Catch()
class WebhookFilter implements ExceptionFilter {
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

const Verified = createParamDecorator((_, context) => verified.get(requestOf(context)));

/**
 * Gives a controller's method the message for `inbox.receive()`. The method runs only if the signature
 * is valid. If it throws, the response is the one that a Ferrybox sender expects for that error.
 */
export function Webhook(): ParameterDecorator {
  return (target, method, index) => {
    Verified()(target, method, index);
    const name = method as string;
    const descriptor = Object.getOwnPropertyDescriptor(target, name) as PropertyDescriptor;
    UseGuards(WebhookGuard)(target, name, descriptor);
    UseFilters(WebhookFilter)(target, name, descriptor);
  };
}
