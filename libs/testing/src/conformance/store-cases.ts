import assert from 'node:assert/strict';
import type { DueEvent } from '#core/sink';
import { isStore, redriven, series, type Test } from './case.js';
import type { SinkSubject } from './subject.js';

const ERASED = { payloadJson: 'null', metadataJson: '{}', tombstone: true, origin: 'erasure' };
const PERSONAL = { payloadJson: '{"name": "Ada"}', metadataJson: '{"by": "Ada"}' };
// More than a page of any built-in sink.
const MANY = 5010;

export function storeCases(test: Test, subject: SinkSubject): void {
  if (!isStore(subject)) return;

  test("an erasure overwrites a log's copies, and removes a mirror's row", async (trial) => {
    assert.equal(
      trial.fixture.sink.keeps,
      subject.keeps,
      'Only a sink that sets keeps is sent erasures',
    );
    const personal = (key: string): DueEvent => trial.event(key, PERSONAL);
    const [first, second, other] = [personal('a'), personal('a'), personal('b')];
    await trial.deliverAll([first, second, other]);
    const erased = redriven([first, second]).map((event) => ({ ...event, ...ERASED }));
    await trial.deliverAll(erased);
    await trial.expect([...erased, other]);
  });

  if (subject.keeps === 'log') {
    test('with removes, the copy of an event that is left out is deleted', async (trial) => {
      if (!trial.fixture.sink.removes) return;
      const [gone, kept, never] = [trial.event('a', PERSONAL), trial.event('a'), trial.event('b')];
      const leftOut = (event: DueEvent): DueEvent => ({
        ...event,
        ...ERASED,
        origin: null,
        leftOut: true,
      });
      await trial.deliverAll([gone]);
      await trial.deliverAll(redriven([leftOut(gone), kept, leftOut(never)]));
      await trial.expect([kept]);
    });

    test('blank(), if it is there, erases one key up to a version', async (trial) => {
      const blank = trial.fixture.sink.blank?.bind(trial.fixture.sink);
      if (!blank) return;
      const upTo = (version: string): Promise<number> =>
        trial.call((context) => blank('a', version, context));
      assert.equal(await upTo('1'), 0);
      const gone = ['9', '10'].map((keyVersion) => trial.event('a', { ...PERSONAL, keyVersion }));
      const kept = [
        trial.event('a', { keyVersion: '11' }),
        trial.event('A'),
        trial.event('a '),
        trial.event(null),
      ];
      await trial.deliverAll([...gone, ...kept]);
      assert.deepEqual([await upTo('10'), await upTo('10')], [2, 0]);
      await trial.expect([...gone.map((event) => ({ ...event, ...ERASED })), ...kept]);
    });
  }

  test('a reader, if there is one, finds exactly what is missing or altered', async (trial) => {
    const { reader } = trial.fixture.sink;
    if (!reader) return;
    const kinds = async (events: readonly DueEvent[]): Promise<string[]> =>
      (await trial.call((context) => reader.compare(events, context)))
        .map(({ seq, kind }) => `${seq} ${kind}`)
        .sort();
    const thing = (number: number): DueEvent => trial.event(`thing/${number}`);
    const [good, absent, changed, deleted] = [thing(0), thing(1), thing(2), thing(3)];
    assert.deepEqual(await kinds([good]), ['1 missing']);
    await trial.expect([]);

    await trial.deliverAll([good, changed, deleted]);
    const wanted = [
      good,
      absent,
      { ...changed, payloadJson: '{"n": 30}' },
      { ...deleted, ...ERASED },
    ];
    assert.deepEqual(await kinds(wanted), ['2 missing', '3 altered', '4 altered']);
    await trial.deliverAll(redriven(wanted));
    await trial.expect(wanted);
  });

  test('a reader, if there is one, lists a large store to its end', async (trial) => {
    if (!trial.fixture.sink.reader) return;
    const events = series(trial, MANY, MANY);
    await trial.deliverAll(events);
    await trial.expectListing(trial.fixture.sink.reader, events);
  });
}
