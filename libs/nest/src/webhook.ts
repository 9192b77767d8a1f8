import type { IncomingMessage } from 'node:http';
import {
  type CanActivate,
  createParamDecorator,
  type ExecutionContext,
  Injectable,
  UseFilters,
  UseGuards,
} from '@nestjs/common';
import { Inbox, type InboxMessage } from '#inbox';
import { WebhookFilter } from './webhook.filter.js';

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

const Verified = createParamDecorator((_, context) => verified.get(requestOf(context)));

/**
 * Gives a controller's method the message for `inbox.receive()`. The method runs only if the
 * signature is right, and what it throws is answered as a Ferrybox sender expects.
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
