import { z } from 'zod';
import type { ClientUser } from '#clients';
import type { Path } from '#core';
import type { Sink } from '#core/sink';
import { type BullmqOptions, bullmqOptions } from './bullmq/options.js';
import { type KafkaOptions, kafkaOptions } from './kafka/options.js';
import { type MeilisearchOptions, meilisearchOptions } from './meilisearch/options.js';
import { type MongodbOptions, mongodbOptions } from './mongodb/options.js';
import { type MysqlOptions, mysqlOptions } from './mysql/options.js';
import { type NatsOptions, natsOptions } from './nats/options.js';
import { type OpensearchOptions, opensearchOptions } from './opensearch/options.js';
import { type PostgresOptions, postgresOptions } from './postgres/options.js';
import { type RabbitmqOptions, rabbitmqOptions } from './rabbitmq/options.js';
import { type RedisOptions, redisOptions } from './redis/options.js';
import { pathsOf } from './routing/template.js';
import { type SnsOptions, snsOptions } from './sns/options.js';
import { type SqsOptions, sqsOptions } from './sqs/options.js';
import { type WebhookOptions, webhookOptions } from './webhook/options.js';

export type BuiltInOptions =
  | ({ sink: 'postgres' } & PostgresOptions)
  | ({ sink: 'mysql' } & MysqlOptions)
  | ({ sink: 'mongodb' } & MongodbOptions)
  | ({ sink: 'opensearch' } & OpensearchOptions)
  | ({ sink: 'meilisearch' } & MeilisearchOptions)
  | ({ sink: 'redis' } & RedisOptions)
  | ({ sink: 'rabbitmq' } & RabbitmqOptions)
  | ({ sink: 'nats' } & NatsOptions)
  | ({ sink: 'kafka' } & KafkaOptions)
  | ({ sink: 'sqs' } & SqsOptions)
  | ({ sink: 'sns' } & SnsOptions)
  | ({ sink: 'bullmq' } & BullmqOptions)
  | ({ sink: 'webhook' } & WebhookOptions);

/** A sink that its options say all about. */
export interface BuiltIn<Options extends object = object> {
  readonly schema: z.ZodType<Options>;
  load(): Promise<{ createSink(options: Options, path: Path): Sink }>;
  /** The optional packages that it loads. */
  readonly clients?: ClientUser;
  /** The paths of an event that its topic, subject or routing key is made of. */
  reads(options: Options): readonly string[];
}

function builtIn<Options extends object>(
  schema: z.ZodType<Options>,
  load: BuiltIn<Options>['load'],
  clients?: ClientUser,
  routedBy?: keyof Options,
): BuiltIn {
  const reads = (options: Options): string[] => (routedBy ? pathsOf(options[routedBy]) : []);
  return { schema, load, clients, reads };
}

export const BUILT_IN: Readonly<Record<string, BuiltIn>> = {
  postgres: builtIn(postgresOptions, () => import('./postgres/sink.js')),
  mysql: builtIn(mysqlOptions, () => import('./mysql/sink.js'), 'mysql'),
  mongodb: builtIn(mongodbOptions, () => import('./mongodb/sink.js'), 'mongodb'),
  opensearch: builtIn(opensearchOptions, () => import('./opensearch/sink.js'), 'opensearch'),
  meilisearch: builtIn(meilisearchOptions, () => import('./meilisearch/sink.js'), 'meilisearch'),
  redis: builtIn(redisOptions, () => import('./redis/sink.js'), 'redis'),
  rabbitmq: builtIn(rabbitmqOptions, () => import('./rabbitmq/sink.js'), 'rabbitmq', 'routingKey'),
  nats: builtIn(natsOptions, () => import('./nats/sink.js'), 'nats', 'subject'),
  kafka: builtIn(kafkaOptions, () => import('./kafka/sink.js'), 'kafka', 'topic'),
  sqs: builtIn(sqsOptions, () => import('./sqs/sink.js'), 'sqs'),
  sns: builtIn(snsOptions, () => import('./sns/sink.js'), 'sns'),
  bullmq: builtIn(bullmqOptions, () => import('./bullmq/sink.js'), 'bullmq'),
  webhook: builtIn(webhookOptions, () => import('./webhook/sink.js')),
};
