import { applyDecorators, Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { defineEvent } from 'ferrybox';
import { FerryboxInboxModule, Receives } from 'ferrybox/nest';
import { z } from 'zod';
import { defer } from '../support/cleanup.js';
import { openPool } from '../support/database.js';
import { service, Thing } from './support.js';

export const Other = defineEvent({ type: 'other', schema: z.any() });

/** `service()`, with replicas that are Nest microservices. `others` has the events of the type `other`. */
export async function receiving(db) {
  const app = await service(db);
  const { handlers, backoff } = app.options();
  const [others, lines] = [[], []];
  const write = (line) => lines.push(JSON.stringify(line));

  /** `decorators` go on the method for `Thing`, and `other` adds one for `Other`. */
  function moduleOf({
    pattern,
    other,
    decorators = [],
    controllers = [],
    providers = [],
  }: any = {}) {
    @Controller()
    class Things {
      @applyDecorators(...decorators)
      @Receives(Thing, { pattern })
      thing(event, trx) {
        return handlers[0].handle(event, trx);
      }

      @applyDecorators(...(other ? [Receives(Other, { pattern }) as any] : []))
      other(event, trx) {
        others.push(event);
        return handlers[0].handle(event, trx);
      }
    }
    const options = { db: openPool(app.proxy.url), consumer: app.consumer, consuming: { backoff } };
    @Module({
      imports: [FerryboxInboxModule.register(options)],
      controllers: [Things, ...controllers],
      providers,
    })
    class Service {}
    return Service;
  }

  async function start(transport, settings?, module: any = moduleOf(settings)) {
    const logger = { log: write, warn: write, error: write };
    const replica = await NestFactory.createMicroservice(module, {
      ...transport,
      logger,
      abortOnError: false,
    });
    defer(() => replica.close());
    await replica.listen();
    return replica;
  }

  return Object.assign(app, { start, moduleOf, others, logged: () => lines.join('\n') });
}
