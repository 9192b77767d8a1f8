import { createRequire } from 'node:module';
import { jest } from '@jest/globals';
import * as nest12 from '@nestjs/common';
import { nestLogger } from '../../libs/nest/src/nest-logger.js';
import { LIBRARIES } from '../libraries/installed.js';
import { defer } from '../support/cleanup.js';
import { describeWith } from '../support/programs.js';

const FIELDS = { destination: 'billing', error: 'It said:\n"no"', keys: ['a', 'b'], times: 2 };
const LINE = `delivery failed (destination='billing', error='It said:\\n"no"', keys=[ 'a', 'b' ], times=2)`;

/** What reaches standard output when the application has this logger. */
function printedBy(logger) {
  nest12.Logger.overrideLogger(logger);
  defer(() => nest12.Logger.overrideLogger(false));
  const write = jest.spyOn(process.stdout, 'write').mockReturnValue(true);
  try {
    nestLogger().warn({ ...FIELDS, outbox: undefined }, 'delivery failed');
    return write.mock.calls.map(([text]) => text).join('');
  } finally {
    write.mockRestore();
  }
}

function testConsoleLogger(version, load) {
  test(`Nest ${version} prints one line of text`, () => {
    const printed = printedBy(new (load().ConsoleLogger)({ colors: false }));
    expect(printed.replace(/^\[Nest\] .* WARN /, '')).toBe(`[Ferrybox] ${LINE}\n`);
  });

  test(`Nest ${version} keeps the fields in JSON`, () => {
    const { message } = JSON.parse(printedBy(new (load().ConsoleLogger)({ json: true })));
    expect(message).toEqual({ message: 'delivery failed', ...FIELDS });
  });
}

testConsoleLogger(12, () => nest12);

describeWith(LIBRARIES, 'the previous Nest', () => {
  const require = createRequire(new URL('../libraries/package.json', import.meta.url));
  testConsoleLogger(11, () => require('@nestjs/common'));
});

test("a field that Nest's logger redacts is not in the line", () => {
  const printed = printedBy(new nest12.ConsoleLogger({ colors: false, redact: ['error'] }));
  expect(printed).toContain("destination='billing', error='[REDACTED]'");
});

test('a logger that makes a string of the entry gets the same line', () => {
  expect(printedBy({ warn: (entry) => process.stdout.write(`${entry}`) })).toBe(LINE);
});
