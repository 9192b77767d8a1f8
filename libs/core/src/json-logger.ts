import { pino } from 'pino';
import type { Logger } from './logger.js';

/** Writes lines of JSON to standard output. It has a file of its own, so that a writer does not load pino. */
export function jsonLogger(level: keyof Logger | 'silent' = 'info'): Logger {
  return pino({
    name: 'ferrybox',
    level,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (name) => ({ level: name }) },
  });
}
