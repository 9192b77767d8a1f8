import { pino } from 'pino';
import { type CommonOptions, type Config, parseConfig } from '#core/config/config.js';
import type { Destination } from '#core/config/destination.js';
import type { Logger } from '#core/logger.js';
import { type DestinationOptions, type OpenSink, prepareSinks } from '#sinks/registry.js';

/** The options of a configuration file, of `startRelay` and `migrate`, and of the Nest modules. */
export interface FerryboxOptions extends CommonOptions {
  destinations?: Record<string, DestinationOptions>;
}

/** Gives a configuration file its types. */
export function defineConfig(options: FerryboxOptions): FerryboxOptions {
  return options;
}

export interface CheckedOptions {
  readonly config: Config;
  readonly logger: Logger;
  readonly sinks: readonly { destination: Destination; open: OpenSink }[];
}

/** Checks all of the options, before anything is opened or written. */
export function checkOptions(options: FerryboxOptions): CheckedOptions {
  const config = parseConfig(options);
  return {
    config,
    sinks: prepareSinks(config.destinations),
    logger:
      config.logger ??
      pino({
        name: 'ferrybox',
        level: config.logLevel,
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: (level) => ({ level }) },
      }),
  };
}
