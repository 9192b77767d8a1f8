import { jest } from '@jest/globals';
import { Session } from '../session.js';
import { Line } from './gathering.js';

/** A function that answers with its argument, and fails the whole statement on one that is an error's code. */
function echo() {
  const run = jest.fn(async (_, values: any) => {
    const code = values.find((value) => typeof value === 'string');
    if (code) throw Object.assign(new Error('failed'), { code });
    return values.map((value, index) => [value, index]);
  });
  return { run, line: new Line(new Session('outbox', run as any), 'echo', 1) };
}

test('calls at one moment are one statement, in the order of their destinations, and each gets its own rows', async () => {
  const { run, line } = echo();
  expect(await Promise.all([line.call('b', [1]), line.call('a', [2])])).toEqual([[[1]], [[2]]]);
  expect(run.mock.calls.map((call) => call.slice(0, 2))).toEqual([
    ['select *, 0 from "outbox".echo($1) union all select *, 1 from "outbox".echo($2)', [2, 1]],
  ]);
});

test("one call's error is not the others'", async () => {
  const { line } = echo();
  expect(
    await Promise.allSettled([line.value('a', ['55P03']), line.value('b', [1])]),
  ).toMatchObject([{ reason: { code: '55P03' } }, { value: 1 }]);
});

test.each(['57P01', 'EPIPE'])(
  'after %s, when it may have committed, nothing is repeated',
  async (code) => {
    const { run, line } = echo();
    const results = await Promise.allSettled([line.value('a', [code]), line.value('b', [1])]);
    expect(results.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    expect(run).toHaveBeenCalledTimes(1);
  },
);

test('a statement that hangs does not hold up the next', async () => {
  const { run, line } = echo();
  run.mockReturnValueOnce(new Promise(() => undefined));
  void line.call('a', [1]);
  await new Promise(setImmediate);
  expect(await line.value('b', [2])).toBe(2);
});
