import assert from 'node:assert/strict';
import { LIMITS } from '#core';
import { type Test } from './case.js';
import type { SinkSubject } from './subject.js';

const PAYLOADS = [
  '{}',
  '[]',
  'null',
  '"text"',
  '""',
  '-1.5',
  'false',
  '{"snake_case": [], "camelCase": {}, "": null, "nested": [[], [{}], [null]]}',
  '{"__proto__": {"polluted": true}, "constructor": 1, "toJSON": 2}',
  '{"$set": {"a.b": "$key"}, "$numberLong": "1", "$date": 0, "_id": 1, "_bsontype": "Long"}',
  String.raw`{"text": "日本 🎉 é '\"; \\ \n\t\u0001 ? $1 %s", "time": "2026-01-31T12:00:00.000Z"}`,
  '{"numbers": [0, 0.1, 2147483648, 9007199254740991, -0.000001]}',
];

const HARD_PAYLOADS = [
  '{"n": 9007199254740993}',
  '{"n": 1234567890.123456789012}',
  `{"n": 1${'0'.repeat(60)}1}`,
  `${'['.repeat(LIMITS.depth)}1${']'.repeat(LIMITS.depth)}`,
];

const NAMES = [
  'ab',
  'AB',
  'ab ',
  ' ab',
  'áb',
  '日本/🎉',
  '日本/🎈',
  `it's "quoted" \\ \`; --`,
  'line\r\nX-Evil: 1',
  '*',
  'a.>',
  '.a..b.',
  '%41 {tag} #',
  '$key',
  '__proto__',
];

export function contentCases(test: Test, subject: SinkSubject): void {
  test('awkward payloads arrive as they were', async (trial) => {
    const events = PAYLOADS.map((payloadJson, index) => trial.event(`p${index}`, { payloadJson }));
    await trial.deliverAndExpect(events);
  });

  test('long numbers and deep nesting survive, or their event is refused', async (trial) => {
    const events = HARD_PAYLOADS.map((payloadJson, index) =>
      trial.event(`p${index}`, { payloadJson }),
    );
    const refused = await trial.deliver(events);
    await trial.expect(events.filter((event) => !refused.includes(event)));
  });

  test('awkward keys and types arrive as they were, and stay apart', async (trial) => {
    const events = NAMES.map((name) => trial.event(name, { type: name }));
    events.push(
      trial.event('é'.repeat(LIMITS.keyBytes / 2), { type: '日'.repeat(LIMITS.typeBytes / 3) }),
    );
    await trial.deliverAndExpect(events);
  });

  const { requestBytes } = subject;
  if (requestBytes !== undefined) {
    test("a batch past the server's byte limit is split", async (trial) => {
      const bytes = Math.min(requestBytes / 4, LIMITS.payloadBytes - 2);
      const count = Math.ceil(requestBytes / bytes) + 2;
      const payloadJson = `"${'x'.repeat(bytes)}"`;
      const events = Array.from({ length: count }, (_, index) =>
        trial.event(`p${index}`, { payloadJson }),
      );
      await trial.deliverAndExpect(events);
    });
  }

  if (subject.refuses !== undefined) {
    test('a refused event inside a batch fails alone, and nothing of its key passes it', async (trial) => {
      const good = [trial.event('a'), trial.event('b')];
      await trial.deliverAll(good);
      const [before, bad, behind] = [
        trial.event('b'),
        trial.event('a', subject.refuses),
        trial.event('a'),
      ];
      const after = [trial.event('b'), trial.event('c')];
      // A mirror may write only a key's newest event, and then has no reason to refuse the older.
      const batch = [before, bad, ...(subject.keeps === 'mirror' ? [] : [behind]), ...after];
      assert.deepEqual(
        (await trial.deliver(batch)).map(({ id }) => id),
        [bad.id],
      );
      await trial.expect([...good, before, ...after]);
    });
  }
}
