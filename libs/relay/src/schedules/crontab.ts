import { describeError, formatPath, type Path } from '#core';
import { type Config, invalidConfig, invalidDestination } from '#core/config';
import { parseSchedule, type Schedule } from '../jobs/graphile.js';

/** A tick that came while no relay ran is made up for, if one starts within this time. */
const MAKE_UP_MS = 3_600_000;

export const RETENTION = 'retention';
export const verifyScheduleOf = (destination: string): string => `verify:${destination}`;

/** The configured schedules. Their names live in the job queue's schema, so each outbox has its own. */
export function crontabOf({ retention, destinations }: Config): Schedule[] {
  return [
    ...(retention ? [item(RETENTION, retention.cron, ['retention'])] : []),
    ...destinations.flatMap(({ name, verify, keeps }) => {
      if (!verify) return [];
      if (!keeps)
        throw invalidDestination(
          name,
          'is not a log or a mirror, so it cannot be verified. Remove verify',
        );
      return item(verifyScheduleOf(name), verify.cron, ['destinations', name, 'verify']);
    }),
  ];
}

function item(task: string, match: string, path: Path): Schedule {
  try {
    return parseSchedule(task, match, MAKE_UP_MS, formatPath([...path, 'cron']));
  } catch (error) {
    throw invalidConfig(describeError(error).replace(/\.$/, ''));
  }
}
