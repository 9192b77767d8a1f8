import { z } from 'zod';
import type { Config } from '#core/config/config.js';
import {
  COMMON_OPTIONS,
  type CommonDestinationOptions,
  type Destination,
  invalidDestination,
} from '#core/config/destination.js';
import { parseOptions } from '#core/config/setting.js';
import type { Handler, Projection } from '#core/events/handler.js';
import { type Path, quote } from '#core/path.js';
import type { Sink } from '#core/sink.js';
import { checkHandlers } from './handler/check.js';
import { type PostgresOptions, postgresOptions } from './postgres/options.js';
import { type ProjectionOptions, projectionOptions } from './projection/options.js';
import { type WebhookOptions, webhookOptions } from './webhook/options.js';

export type DestinationOptions = CommonDestinationOptions &
  (
    | ({ sink: 'postgres' } & PostgresOptions)
    | ({ sink: 'webhook' } & WebhookOptions)
    | { sink: 'handler'; handlers?: readonly Handler[] }
    | ({ sink: 'projection'; handlers?: readonly Projection[] } & ProjectionOptions)
    | { sink: Sink }
  );

/** Loads a sink's client and reads its secrets. Gives nothing if this process cannot serve it. */
export type OpenSink = (config: Config) => Promise<Sink | undefined>;

const NO_OPTIONS = z.strictObject({});

const SINKS: Readonly<Record<string, (destination: Destination) => OpenSink>> = {
  postgres(destination) {
    const options = ownOptions(postgresOptions, destination);
    if (options.mode === 'mirror' && !destination.types) {
      throw invalidDestination(
        destination.name,
        'is a mirror, so it must list its types, each a whole snapshot of its key',
      );
    }
    return async () =>
      (await import('./postgres/index.js')).postgresSink(options, pathOf(destination));
  },

  webhook(destination) {
    const options = ownOptions(webhookOptions, destination);
    return async () =>
      (await import('./webhook/index.js')).webhookSink(options, pathOf(destination));
  },

  handler(destination) {
    const { handlers } = destination;
    ownOptions(NO_OPTIONS, destination);
    checkHandlers(destination);
    return async () =>
      handlers?.length
        ? (await import('./handler/index.js')).handlerSink(handlers as Handler[])
        : undefined;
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
    return async (config) => {
      if (!handlers?.length) return undefined;
      const { ProjectionSink } = await import('./projection/sink.js');
      return new ProjectionSink(name, handlers as Projection[], options, config);
    };
  },
};

/** Checks a destination's sink options, without loading a client or reading the environment. */
export function prepareSink(destination: Destination): OpenSink {
  const { name, sink, handlers } = destination;
  if (handlers && sink !== 'handler' && sink !== 'projection') {
    throw invalidDestination(name, 'has handlers, so its sink must be "handler" or "projection"');
  }
  if (typeof sink !== 'string') {
    ownOptions(NO_OPTIONS, destination);
    return () => Promise.resolve(sink);
  }
  const prepare = Object.hasOwn(SINKS, sink) ? SINKS[sink] : undefined;
  if (prepare) return prepare(destination);
  throw invalidDestination(
    name,
    `has the unknown sink ${quote(sink)}. The sinks are ${Object.keys(SINKS).join(', ')}`,
  );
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
