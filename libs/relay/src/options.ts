import type { Logger } from '#core';
import { jsonLogger } from '#core/json-logger';
import { checkSetup, type FerryboxOptions, type Setup } from '#options';
import { crontabOf } from './schedules/crontab.js';

export type { FerryboxOptions };

/** Gives a configuration file its types. */
export function defineConfig(options: FerryboxOptions): FerryboxOptions {
  return options;
}

export interface CheckedOptions extends Setup {
  readonly logger: Logger;
}

/** Checks all of the options, before anything is opened or written. */
export function checkOptions(options: FerryboxOptions): CheckedOptions {
  const { config, sinks } = checkSetup(options);
  // Only the job queue can check the ranges of a cron.
  crontabOf(config);
  return { config, sinks, logger: config.logger ?? jsonLogger(config.logLevel) };
}
