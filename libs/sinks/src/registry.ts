import { z } from 'zod';
import { type CommonOptions, type Config, parseConfig } from '#core/config/config.js';
import {
  COMMON_OPTIONS,
  type CommonDestinationOptions,
  type Destination,
  invalidDestination,
} from '#core/config/destination.js';
import { parseOptions } from '#core/config/setting.js';
import type { Handler, Projection } from '#core/events/handler.js';
import { type Path, quote } from '#core/path.js';
import type { Keeps, Sink } from '#core/sink.js';
import { type ClientUser, withClients } from './clients.js';
import { checkHandlers } from './handler/check.js';
import { type KafkaOptions, kafkaOptions } from './kafka/options.js';
import { type MongodbOptions, mongodbOptions } from './mongodb/options.js';
import { type MysqlOptions, mysqlOptions } from './mysql/options.js';
import { type NatsOptions, natsOptions } from './nats/options.js';
import { type PostgresOptions, postgresOptions } from './postgres/options.js';
import {
  type ProjectionOptions,
  projectionOptions,
  refuseSharedTables,
} from './projection/options.js';
import { type RabbitmqOptions, rabbitmqOptions } from './rabbitmq/options.js';
import { type RedisOptions, redisOptions } from './redis/options.js';
import { type WebhookOptions, webhookOptions } from './webhook/options.js';

export type DestinationOptions = CommonDestinationOptions &
  (
    | ({ sink: 'postgres' } & PostgresOptions)
    | ({ sink: 'mysql' } & MysqlOptions)
    | ({ sink: 'mongodb' } & MongodbOptions)
    | ({ sink: 'redis' } & RedisOptions)
    | ({ sink: 'rabbitmq' } & RabbitmqOptions)
    | ({ sink: 'nats' } & NatsOptions)
    | ({ sink: 'kafka' } & KafkaOptions)
    | ({ sink: 'webhook' } & WebhookOptions)
    | { sink: 'handler'; handlers?: readonly Handler[] }
    | ({ sink: 'projection'; handlers?: readonly Projection[] } & ProjectionOptions)
    | { sink: Sink }
  );

/** The options of a configuration file, of `startRelay`, `migrate` and `Admin`, and of the Nest modules. */
export interface FerryboxOptions extends CommonOptions {
  destinations?: Record<string, DestinationOptions>;
}

/** Loads a sink's client and reads its secrets. Gives nothing if this process cannot serve it. */
export type OpenSink = (config: Config) => Promise<Sink | undefined>;

interface Prepared {
  readonly open: OpenSink;
  readonly keeps?: Keeps;
}

export interface Setup {
  readonly config: Config;
  readonly sinks: readonly { destination: Destination; open: OpenSink }[];
}

const NO_OPTIONS = z.strictObject({});

const SINKS: Readonly<Record<string, (destination: Destination) => Prepared>> = {
  postgres: builtIn(postgresOptions, () => import('./postgres/sink.js')),
  mysql: builtIn(mysqlOptions, () => import('./mysql/sink.js'), 'mysql'),
  mongodb: builtIn(mongodbOptions, () => import('./mongodb/sink.js'), 'mongodb'),
  redis: builtIn(redisOptions, () => import('./redis/sink.js'), 'redis'),
  rabbitmq: builtIn(rabbitmqOptions, () => import('./rabbitmq/sink.js'), 'rabbitmq'),
  nats: builtIn(natsOptions, () => import('./nats/sink.js'), 'nats'),
  kafka: builtIn(kafkaOptions, () => import('./kafka/sink.js'), 'kafka'),
  webhook: builtIn(webhookOptions, () => import('./webhook/sink.js')),

  handler(destination) {
    const { handlers } = destination;
    ownOptions(NO_OPTIONS, destination);
    checkHandlers(destination);
    const open: OpenSink = async () =>
      handlers?.length
        ? (await import('./handler/sink.js')).handlerSink(handlers as Handler[])
        : undefined;
    return { open };
  },

  projection(destination) {
    const { name, handlers, sideEffect } = destination;
    const options = ownOptions(projectionOptions, destination);
    checkHandlers(destination);
    if (sideEffect) {
      throw invalidDestination(
        name,
        'is a projection, which takes each event once already and must be free to replay. Remove sideEffect',
      );
    }
    const open: OpenSink = async (config) => {
      if (!handlers?.length) return undefined;
      const { ProjectionSink } = await import('./projection/sink.js');
      return new ProjectionSink(destination, options, config);
    };
    return { open };
  },
};

/** Checks all of the options, without loading a client or reading the environment. */
export function checkSetup(options: FerryboxOptions): Setup {
  const config = parseConfig(options);
  const sinks = config.destinations.map((destination) => {
    const { open, keeps } = prepareSink(destination);
    return { destination: { ...destination, keeps }, open };
  });
  refuseSharedTables(config.destinations);
  return { config: { ...config, destinations: sinks.map((one) => one.destination) }, sinks };
}

function prepareSink(destination: Destination): Prepared {
  const { name, sink, handlers } = destination;
  if (handlers && sink !== 'handler' && sink !== 'projection') {
    throw invalidDestination(name, 'has handlers, so its sink must be "handler" or "projection"');
  }
  if (typeof sink !== 'string') {
    ownOptions(NO_OPTIONS, destination);
    return { open: () => Promise.resolve(sink), keeps: sink.keeps };
  }
  const prepare = Object.hasOwn(SINKS, sink) ? SINKS[sink] : undefined;
  if (prepare) return prepare(destination);
  throw invalidDestination(
    name,
    `has the unknown sink ${quote(sink)}. The sinks are ${Object.keys(SINKS).join(', ')}`,
  );
}

/** A sink that its options say all about. `clients` names the optional packages that it loads. */
function builtIn<Schema extends z.ZodType<object>>(
  schema: Schema,
  load: () => Promise<{ createSink(options: z.output<Schema>, path: Path): Sink }>,
  clients?: ClientUser,
): (destination: Destination) => Prepared {
  return (destination) => {
    const { name, types } = destination;
    const options = ownOptions(schema, destination);
    const { mode } = options as { mode?: string };
    const keeps = mode === 'log' || mode === 'mirror' ? mode : undefined;
    if (keeps === 'mirror' && !types) {
      throw invalidDestination(
        name,
        'is a mirror, so it must list its types, each a whole snapshot of its key',
      );
    }
    const create = async (): Promise<Sink> =>
      (await load()).createSink(options, pathOf(destination));
    const open: OpenSink = () =>
      clients ? withClients(clients, `Destination "${name}"`, create) : create();
    return { open, keeps };
  };
}

function ownOptions<Schema extends z.ZodType>(
  schema: Schema,
  destination: Destination,
): z.output<Schema> {
  return parseOptions(schema, destination.sinkOptions, pathOf(destination), COMMON_OPTIONS);
}

function pathOf({ name }: Destination): Path {
  return ['destinations', name];
}
