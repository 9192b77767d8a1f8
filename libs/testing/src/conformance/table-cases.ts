import assert from 'node:assert/strict';
import type { DueEvent } from '#core/sink';
import { isMirror, isStore, series, type Test, TOMBSTONE } from './case.js';
import type { StoreCondition, SinkSubject } from './subject.js';
import { kindOf, type Trial } from './trial.js';

const CONFIRMED = 'a confirmation';

/** What comes of one call while a condition lasts. */
async function outcomeDuring(
  trial: Trial,
  condition: StoreCondition | undefined,
  event: DueEvent,
): Promise<string> {
  assert.ok(condition);
  await condition.begin();
  try {
    return await trial.write([event]).then(() => CONFIRMED, kindOf);
  } finally {
    await condition.end();
  }
}

export function tableCases(test: Test, subject: SinkSubject): void {
  if (isStore(subject) && subject.swallowing) {
    test('a write that the store swallows is not confirmed, and arrives later', async (trial) => {
      const events = series(trial, 2, 2);
      await trial.deliverAll(events);
      for (const event of [
        trial.event('new'),
        trial.event('thing/0'),
        trial.event('thing/1', TOMBSTONE),
      ]) {
        const outcome = await outcomeDuring(trial, subject.swallowing, event);
        assert.ok(
          ![CONFIRMED, 'Refusal'].includes(outcome),
          `A write that had no effect ended in ${outcome}`,
        );
        await trial.deliverAll([event]);
        events.push(event);
      }
      await trial.expect(events);
    });
  }

  if (subject.defect) {
    test('a fault of the store that looks like a bad value is an outage', async (trial) => {
      const [first, second] = [trial.event('a'), trial.event('b')];
      await trial.deliverAll([first]);
      assert.equal(await outcomeDuring(trial, subject.defect, second), 'Outage');
      await trial.deliverAll([second]);
      await trial.expect([first, second]);
    });
  }

  if (!isMirror(subject) || !subject.makePayloadsUnique) return;

  test('unique values that rotate are a misfit one by one, and are taken together', async (trial) => {
    const { sink } = trial.fixture;
    const { joint } = sink;
    const count = joint ? sink.batchSize + 1 : sink.batchSize;
    const before = series(trial, count, count);
    await trial.deliverAll(before);
    await subject.makePayloadsUnique?.();
    const after = before.map(({ key }, place) =>
      trial.event(key, { payloadJson: before.at(place - 1)?.payloadJson }),
    );

    assert.equal(await trial.write(after.slice(0, 1)).then(() => CONFIRMED, kindOf), 'Misfit');
    await trial.expect(before);
    await trial.call((context) =>
      joint ? joint.write([{ joint, events: after, context }]) : sink.write(after, context),
    );
    await trial.expect(after);
    // The relay sets the flags only after it has sent them again.
    await trial.write(after.slice(0, 1));
    await trial.expect(after);
  });
}
