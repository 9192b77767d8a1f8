// What the examples in the docs take for granted. Nothing here runs.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { NatsConnection } from '@nats-io/transport-node';
import type { CanActivate } from '@nestjs/common';
import type { ClientProxy } from '@nestjs/microservices';
import type { Channel } from 'amqplib';
import type { Job } from 'bullmq';
import { defineEvent, type Outbox, type Sink } from 'ferrybox';
import type { Admin, Redact } from 'ferrybox/admin';
import type { Inbox, InboxHandler } from 'ferrybox/inbox';
import type { CutOver, Entity, Migration } from 'ferrybox/migration';
import type { FerryboxOptions, Relay } from 'ferrybox/relay';
import { Kysely, type Transaction } from 'kysely';
import { z } from 'zod';
import type { PrismaClient } from '../libraries/generated/client.js';
import type { EntityManager } from '../libraries/node_modules/@mikro-orm/postgresql/index.js';
import type { DataSource } from '../libraries/node_modules/typeorm/index.js';

export { createReadStream, createWriteStream } from 'node:fs';
export { createServer } from 'node:http';
export { jetstream } from '@nats-io/jetstream';
export { Controller, Get, Injectable, Module, Post } from '@nestjs/common';
export { CqrsModule, EventsHandler } from '@nestjs/cqrs';
export {
  ClientProxy,
  ClientsModule,
  MessagePattern,
  Payload,
  RmqRecord,
  RpcException,
  Transport,
} from '@nestjs/microservices';
export { HealthCheck, HealthCheckService } from '@nestjs/terminus';
export { defineProjection, Outbox, transaction } from 'ferrybox';
export type { Difference, EventOf, HandlerContext, Sink } from 'ferrybox';
export { answerTo } from 'ferrybox/inbox';
export { type EntityDefinition, Migration } from 'ferrybox/migration';
export {
  FerryboxAdminModule,
  FerryboxModule,
  FerryboxRelayModule,
  Handles,
  RelayHealth,
} from 'ferrybox/nest';
export { defineConfig, startRelay } from 'ferrybox/relay';
export { clientProxySink } from 'ferrybox/sinks/client-proxy';
export type { WebhookAnswer } from 'ferrybox/sinks/webhook';
export {
  Transactional,
  TransactionHost,
} from '../libraries/node_modules/@nestjs-cls/transactional/dist/src/index.js';

const contract = <Shape extends z.ZodRawShape>(shape: Shape) =>
  defineEvent({ type: 'example', schema: z.object(shape) });
const [id, email, orderId, total] = [z.string(), z.string(), z.string(), z.int()];

export const OrderPlaced = contract({ orderId, total, currency: z.string(), sku: z.string() });
export const OrderSaved = contract({ id, customerId: id.nullable(), total });
export const OrderDeleted = contract({ id });
export const InvoiceIssued = contract({ orderId });
export const ReviewRequested = contract({ orderId });
export const StockRanLow = contract({ sku: z.string() });
export const CustomerChanged = contract({ id, name: z.string(), email });
export const CustomerRegistered = CustomerChanged;
export const CustomerDeleted = contract({ id });

export type Order = z.output<typeof OrderPlaced.schema>;
export type Staff = { onCall: boolean; email: string };
export class Database extends Kysely<any> {}
export class DatabaseModule {}
export class MailModule {}
export declare class StaffGuard implements CanActivate {
  canActivate(): boolean;
}
export declare class AccountGuard extends StaffGuard {}
export declare class Mailer {
  send(order: Order, options: object): Promise<{ status: string }>;
}
// As @nestjs/bullmq has them.
export declare const Processor: (queue: string) => ClassDecorator;
export declare abstract class WorkerHost {
  abstract process(job: Job): Promise<unknown>;
}
export declare class Invoices {
  issue: Action;
  createOnce: Action;
}

type Trx = Transaction<any>;
type Action = (...args: any[]) => Promise<any>;

export declare const db: Database, trx: Trx, dataSource: DataSource, prisma: PrismaClient;
export declare const em: EntityManager;
export declare const outbox: Outbox,
  admin: Admin,
  relay: Relay,
  options: FerryboxOptions,
  redact: Redact;
export declare const inbox: Inbox<Database>,
  handler: InboxHandler<Trx>,
  handlers: InboxHandler<Trx>[];
export declare const migration: Migration<Database>, customers: Entity<Trx>, cutOver: CutOver<Trx>;
export declare const order: Order, orders: Order[], nextWeek: Date, mailer: Mailer;
export declare const legacyId: string, name: string, legacyUrl: string, shopUrl: string;
export declare const response: ServerResponse, body: Buffer, headers: Record<string, string>;
export declare const channel: Channel,
  connection: NatsConnection,
  kafka: ClientProxy,
  rabbit: ClientProxy;
export declare const isStaff: (request: IncomingMessage) => boolean,
  indexSink: (name: string) => Sink;
export declare const monolith: { rename: Action; find: Action };
export declare const index: {
  put: Action;
  get: Action;
  scan(...args: unknown[]): Promise<{ documents: any[]; cursor?: string }>;
};
export declare const upsertOrder: Action, insertOrder: Action, deleteOrder: Action;
export declare const upsertCustomers: Action,
  renameCustomer: Action,
  findCustomer: Action,
  deleteCustomer: Action;
export declare const percent: Action, page: Action, bearer: Action;
export declare const createIndex: Action, readAll: Action, clear: Action;
export declare class InvoiceMailer {
  send(orderId: string, options: { idempotencyKey: string }): Promise<void>;
}
