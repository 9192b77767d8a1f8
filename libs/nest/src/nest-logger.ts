import { inspect } from 'node:util';
import { Logger as NestLogger } from '@nestjs/common';
import { type Logger, printable } from '#core';
import type { Config } from '#core/config';

const LEVELS = ['debug', 'info', 'warn', 'error', 'silent'];
const ONE_LINE = { breakLength: Infinity, compact: true, depth: 5 };

/**
 * A JSON logger sees the message and the fields as properties, and a text logger prints one line.
 * It is a class because Nest's ConsoleLogger puts "Object(4)" before a plain object.
 */
class Entry {
  constructor(message: string, fields: Record<string, unknown>) {
    const given = Object.entries(fields).filter(([, value]) => value !== undefined);
    Object.assign(this, { message }, Object.fromEntries(given));
  }

  toString(): string {
    const parts = Object.entries(this as object).map(([name, value]) =>
      name === 'message' ? String(value) : `${name}=${inspect(value, ONE_LINE)}`,
    );
    const [message = '', ...fields] = parts;
    return printable(fields.length > 0 ? `${message} (${fields.join(', ')})` : message);
  }

  [inspect.custom](): string {
    return this.toString();
  }
}

/** Sends the relay's lines to whatever logger the application has given Nest. */
export function nestLogger(least: Config['logLevel'] = 'info'): Logger {
  const logger = new NestLogger('Ferrybox');
  const write =
    (level: keyof Logger): Logger['info'] =>
    (fields, message) => {
      if (LEVELS.indexOf(level) < LEVELS.indexOf(least)) return;
      logger[level === 'info' ? 'log' : level](new Entry(message, fields));
    };
  return { debug: write('debug'), info: write('info'), warn: write('warn'), error: write('error') };
}
