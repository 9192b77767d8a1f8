import { Logger } from '@nestjs/common';
import { nestLogger } from './nest-logger.js';

test('a line has its message and its fields, except those that are undefined', () => {
  const lines: unknown[] = [];
  const keep = (line: object) => lines.push({ ...line });
  Logger.overrideLogger({ log: keep, warn: keep, error: keep });
  nestLogger().info({ port: undefined, key: null, times: 0 }, 'relay started');
  expect(lines).toStrictEqual([{ message: 'relay started', key: null, times: 0 }]);
});
