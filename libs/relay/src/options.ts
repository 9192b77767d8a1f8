import { checkSetup, type FerryboxOptions, type Setup } from '#options';
import { crontabOf } from './schedules/crontab.js';

export type { FerryboxOptions };

/** Adds types to a configuration file. It returns the options unchanged. */
export function defineConfig(options: FerryboxOptions): FerryboxOptions {
  return options;
}

/** Checks all of one outbox's options, before anything is opened or written. */
export function checkOptions(options: FerryboxOptions): Setup {
  const setup = checkSetup(options);
  // Only the job queue can check the ranges of a cron.
  crontabOf(setup.config);
  return setup;
}
