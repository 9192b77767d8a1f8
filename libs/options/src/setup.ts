import { z } from 'zod';
import { requiredPaths, withClients } from '#clients';
import { type Path, quote } from '#core';
import {
  COMMON_OPTIONS,
  type CommonDestinationOptions,
  type CommonOptions,
  type Config,
  type Destination,
  invalidDestination,
  parseConfig,
  parseOptions,
} from '#core/config';
import type { Handler, Projection } from '#core/events';
import type { Keeps, Sink } from '#core/sink';
import { projectionOptions, type ProjectionOptions, refuseSharedTables } from '#projection/options';
import { pullOptions, type PullOptions } from '#pull/options';
import { refuseHiddenPaths } from '#shaping';
import {
  BUILT_IN,
  type BuiltIn,
  type BuiltInOptions,
  endpointsOptions,
  type EndpointsOptions,
  handlerSink,
} from '#sinks';
import { checkHandlers } from './check-handlers.js';
import { refuseHiddenFields, refuseRivalMirrors } from './check-rules.js';

/** The options of one destination: the common ones, and those of its sink. */
export type DestinationOptions = CommonDestinationOptions &
  (
    | BuiltInOptions
    | { sink: 'handler'; handlers?: readonly Handler[] }
    | ({ sink: 'projection'; handlers?: readonly Projection[] } & ProjectionOptions)
    | ({ sink: 'pull' } & PullOptions)
    | ({ sink: 'endpoints' } & EndpointsOptions)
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
  readonly mapped?: readonly string[];
  readonly tenant?: string;
}

export interface Setup {
  readonly config: Config;
  readonly sinks: readonly { destination: Destination; open: OpenSink }[];
}

interface Mapping {
  readonly mode?: string;
  readonly columns?: Record<string, string>;
  readonly optional?: readonly string[];
}

const NO_OPTIONS = z.strictObject({});

const SINKS: Readonly<Record<string, (destination: Destination) => Prepared>> = {
  ...Object.fromEntries(Object.entries(BUILT_IN).map(([name, sink]) => [name, builtIn(sink)])),

  handler(destination) {
    const { handlers } = destination;
    ownOptions(NO_OPTIONS, destination);
    checkHandlers(destination);
    const open: OpenSink = () =>
      Promise.resolve(handlers?.length ? handlerSink(handlers as Handler[]) : undefined);
    return { open };
  },

  projection(destination) {
    const { name, handlers, sideEffect } = destination;
    const options = ownOptions(projectionOptions, destination);
    checkHandlers(destination);
    if (options.db && options.url)
      throw invalidDestination(name, 'has both db and url, which name one database. Remove url');
    if (sideEffect) {
      throw invalidDestination(
        name,
        'is a projection, which already applies each event only once, and must be able to replay events. Remove sideEffect',
      );
    }
    const open: OpenSink = async (config) => {
      if (!handlers?.length) return undefined;
      const { ProjectionSink } = await import('#projection');
      return new ProjectionSink(destination, options, config);
    };
    return { open };
  },

  pull(destination) {
    const options = ownOptions(pullOptions, destination);
    if (destination.rateLimit)
      throw invalidDestination(
        destination.name,
        'is pulled, so its consumers set the pace. Remove rateLimit',
      );
    const open: OpenSink = async (config) => {
      const { PullSink } = await import('#pull');
      return new PullSink(destination.name, options, config);
    };
    return { open };
  },

  endpoints(destination) {
    const { name, sideEffect, from, imports } = destination;
    const options = ownOptions(endpointsOptions, destination);
    if (!sideEffect || from !== 'now' || imports) {
      throw invalidDestination(
        name,
        'calls endpoints, which get only new events, and which a re-drive leaves out unless it is forced. Remove sideEffect, from and imports',
      );
    }
    const open: OpenSink = async () =>
      (await import('#sinks/endpoints')).createSink(options, pathOf(destination));
    return { open, tenant: options.tenant };
  },
};

/** Checks all of the options, without loading a client or reading the environment. */
export function checkSetup(options: FerryboxOptions): Setup {
  const config = parseConfig(options);
  const sinks = config.destinations.map((destination) => {
    const { open, ...known } = prepareSink(destination);
    refuseHiddenFields(destination);
    return { destination: { ...destination, ...known }, open };
  });
  refuseSharedTables(config.destinations);
  refuseRivalMirrors(sinks.map((one) => one.destination));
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

function builtIn(sink: BuiltIn): (destination: Destination) => Prepared {
  const { schema, clients } = sink;
  return (destination) => {
    const { name, types } = destination;
    const options = ownOptions(schema, destination);
    const { mode, columns = {}, optional } = options as Mapping;
    const mapped = requiredPaths(columns, optional);
    refuseHiddenPaths(destination, sink.reads(options), {
      option: 'the name that it publishes to',
      remedy: 'Keep that path, or choose the name by another',
    });
    refuseHiddenPaths(destination, mapped, {
      option: 'columns',
      remedy:
        'List its column under optional, which clears it. If you take it out of columns instead, the table keeps its values',
    });
    const keeps = mode === 'log' || mode === 'mirror' ? mode : undefined;
    if (keeps === 'mirror' && !types) {
      throw invalidDestination(
        name,
        'is a mirror, so it must list its types, each a whole snapshot of its key',
      );
    }
    const create = async (): Promise<Sink> =>
      (await sink.load()).createSink(options, pathOf(destination));
    const open: OpenSink = () =>
      clients ? withClients(clients, `Destination "${name}"`, create) : create();
    return { open, keeps, mapped };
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
