import {
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
  Optional,
} from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import { from, type Observable } from 'rxjs';
import { Inbox } from '#inbox';
import { INBOX_TUNING } from '../tokens.js';
import { workOf } from './admit.js';
import type { Host, Tuning } from './routes.js';
import { watchServers } from './servers.js';

/** Nest makes one for each module that uses `@Receives`, and so tells us that module's inbox. */
@Injectable()
export class InboxInterceptor implements NestInterceptor, Host {
  constructor(
    readonly inbox: Inbox,
    readonly moduleRef: ModuleRef,
    modules: ModulesContainer,
    @Optional() @Inject(INBOX_TUNING) readonly tuning: Tuning | undefined,
  ) {
    watchServers(modules, InboxInterceptor);
  }

  /** The inbox calls the method, when it has a transaction for it. */
  intercept(context: ExecutionContext): Observable<unknown> {
    return from(workOf(context.switchToRpc().getContext<object>()));
  }
}
