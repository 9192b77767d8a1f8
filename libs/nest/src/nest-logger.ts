import { Logger as NestLogger } from '@nestjs/common';
import type { Logger } from '#core';
import type { Config } from '#core/config';

const LEVELS = ['debug', 'info', 'warn', 'error', 'silent'];

/** Sends the relay's lines to whatever logger the application has given Nest. */
export function nestLogger(least: Config['logLevel'] = 'info'): Logger {
  const logger = new NestLogger('Ferrybox');
  const write =
    (level: keyof Logger): Logger['info'] =>
    (fields, message) => {
      if (LEVELS.indexOf(level) < LEVELS.indexOf(least)) return;
      // Nest's console logger would print these as `port: undefined`.
      const given = Object.entries(fields).filter(([, value]) => value !== undefined);
      logger[level === 'info' ? 'log' : level]({ message, ...Object.fromEntries(given) });
    };
  return { debug: write('debug'), info: write('info'), warn: write('warn'), error: write('error') };
}
