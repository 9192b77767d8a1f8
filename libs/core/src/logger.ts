import { z } from 'zod';

type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/** The part of pino's interface that Ferrybox uses. */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}

export const loggerOption = z.custom<Logger>(
  (value) =>
    ['debug', 'info', 'warn', 'error'].every(
      (level) => typeof (Object(value) as Record<string, unknown>)[level] === 'function',
    ),
  'must have the methods debug, info, warn and error',
);
