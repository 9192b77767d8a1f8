import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { isMirror, redriven, series, type Test, TOMBSTONE } from './case.js';
import type { SinkSubject } from './subject.js';

export function repeatCases(test: Test, subject: SinkSubject): void {
  test('events arrive whole, and in order by key', async (trial) => {
    const events = series(trial, 300, 7);
    if (!isMirror(subject)) events.push(trial.event(null), trial.event(null));
    for (const call of trial.calls(events)) await trial.write(call);
    await trial.expect(events);
  });

  test('events of the same content stay apart', async (trial) => {
    const events = ['a', 'a', 'b'].map((key) => trial.event(key, { payloadJson: '{}' }));
    await trial.deliverAndExpect(events);
  });

  test('a repeat is harmless, and so is a late one of an old version', async (trial) => {
    const events = series(trial, 6, 2);
    await trial.deliverAll(events);
    await trial.deliverAll(events);
    await trial.deliverAll(redriven(events.slice(0, 2)));
    await trial.expect(events);
  });

  test('version 10 is newer than version 9, however large versions get', async (trial) => {
    const versions = ['9', '10', '9007199254740992', '9007199254740993'];
    const events = versions.map((keyVersion) => trial.event('a', { keyVersion }));
    for (const [index, event] of events.entries()) {
      await trial.deliverAll([event]);
      await trial.deliverAll(redriven(events.slice(0, index)));
      await trial.expect(events.slice(0, index + 1));
    }
  });

  test('a tombstone arrives, an older version does not undo it, and a newer one does', async (trial) => {
    const events = [trial.event('a'), trial.event('b')];
    await trial.deliverAll(events);
    events.push(
      trial.event('a', TOMBSTONE),
      trial.event('c'),
      trial.event('c', TOMBSTONE),
      trial.event('d', TOMBSTONE),
    );
    await trial.deliverAll(events.slice(2));
    await trial.deliverAll(redriven(events.filter(({ tombstone }) => !tombstone)));
    await trial.expect(events);

    events.push(trial.event('a'));
    await trial.deliverAll(events.slice(-1));
    await trial.deliverAll(redriven(events.filter(({ tombstone }) => tombstone)));
    await trial.expect(events);
  });

  test('a reset refills a store that was emptied', async (trial) => {
    const events = series(trial, 20, 5);
    await trial.deliverAll(events);
    await trial.fixture.empty();
    await trial.expect([]);
    await trial.deliverAll(redriven(events));
    await trial.expect(events);
  });

  if (!isMirror(subject)) return;

  test('of two calls that race on a new key, the newer version wins', async (trial) => {
    const events = series(trial, 60, 30);
    for (const [index, older] of events.slice(0, 30).entries()) {
      const pair = [[older], events.slice(30 + index, 31 + index)];
      if (index % 2 === 1) pair.reverse();
      await Promise.all(pair.map((call) => trial.deliverAll(call)));
    }
    await trial.expect(events);
  });

  test("a mirror refuses an event without a key, and another outbox's versions", async (trial) => {
    const [kept, keyless, foreign] = [trial.event('a'), trial.event(null), trial.event('a')];
    assert.deepEqual(
      await trial.deliver([kept, keyless]),
      [keyless],
      'An event without a key needs a Refusal',
    );
    const { outboxId } = trial;
    trial.outboxId = randomUUID();
    assert.deepEqual(
      await trial.deliver([foreign]),
      [foreign],
      'A key that another outboxId wrote needs a Refusal',
    );
    trial.outboxId = outboxId;
    await trial.expect([kept]);
  });
}
