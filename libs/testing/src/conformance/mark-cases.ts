import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import type { DueEvent, StoreMark, StoreMarks, MarkStamp, WriteContext } from '#core/sink';
import { isMirror, isStore, redriven, series, type Test, TOMBSTONE } from './case.js';
import type { SinkSubject } from './subject.js';
import { kindOf, type Trial } from './trial.js';

const FRESH = { token: 'first', batches: 0, newest: '', latest: '', damaged: false };

/** Uses a sink's marks as the relay would. */
export class Marked {
  constructor(
    private readonly trial: Trial,
    private readonly marks: StoreMarks,
  ) {}

  claim(replaces: string | null, token: string, batches = 0): Promise<void> {
    return this.trial.call((context) => this.marks.claim({ replaces, token, batches }, context));
  }

  /** Gives the number of the batch. */
  async write(events: readonly DueEvent[], changes: Partial<MarkStamp> = {}): Promise<number> {
    const numbers: number[] = [];
    const counted = (batches: number): void => void numbers.push(batches);
    const stamp = { token: FRESH.token, batches: 0, newest: '', latest: null, counted, ...changes };
    await this.trial.call((context) =>
      this.trial.fixture.sink.write(events, { ...context, stamp }),
    );
    assert.equal(numbers.length, 1, 'A batch with a stamp has to call counted() once');
    return numbers[0] as number;
  }

  expectChanged(events: readonly DueEvent[], changes?: Partial<MarkStamp>): Promise<void> {
    return assert.rejects(this.write(events, changes), (error) => kindOf(error) === 'StoreChanged');
  }

  async read(
    other: Partial<WriteContext> = {},
  ): Promise<{ mark: StoreMark | null; empty: boolean }> {
    const { mark, empty } = await this.trial.call((context) =>
      this.marks.read({ ...context, ...other }),
    );
    return { mark: mark && { ...mark }, empty };
  }

  async expect(changes: Partial<StoreMark>): Promise<void> {
    assert.deepEqual((await this.read()).mark, { ...FRESH, ...changes });
  }
}

export function markCases(add: Test, subject: SinkSubject): void {
  if (!isStore(subject) && subject.marked !== true) return;
  const test = (name: string, check: (trial: Trial, marked: Marked) => Promise<void>): void =>
    add(`a mark, if there is one, ${name}`, async (trial) => {
      const { marks } = trial.fixture.sink;
      if (marks) await check(trial, new Marked(trial, marks));
    });

  test('is claimed only in place of the one that is named', async (_, marked) => {
    assert.deepEqual(await marked.read(), { mark: null, empty: true });
    await marked.claim('none', 'wrong');
    await marked.claim(null, 'first', 3);
    await marked.claim(null, 'wrong');
    await marked.claim('FIRST', 'wrong');
    assert.deepEqual(await marked.read(), { mark: { ...FRESH, batches: 3 }, empty: true });
    await marked.claim('first', 'second', 1);
    await marked.expect({ token: 'second', batches: 3 });
    await marked.claim('second', 'third', 2 ** 40);
    await marked.expect({ token: 'third', batches: 2 ** 40 });

    for (const other of [{ outboxId: randomUUID() }, { firstName: 'Conformance' }])
      assert.equal((await marked.read(other)).mark, null);
    assert.equal((await marked.read({ destination: 'renamed' })).mark?.token, 'third');
  });

  test('counts batches, and stops one that expects another', async (trial, marked) => {
    const events = series(trial, 3, 3);
    await marked.expectChanged(events.slice(0, 1));
    await marked.claim(null, 'first');
    await marked.expectChanged(events.slice(0, 1), { token: 'other' });
    await marked.expectChanged(events.slice(0, 1), { batches: 1 });
    await trial.expect([]);

    assert.equal(await marked.write(events.slice(0, 1), { newest: 'B', latest: 'x' }), 1);
    assert.equal(await marked.write(events.slice(1, 2), { newest: 'a', latest: 'w' }), 2);
    assert.equal(await marked.write(events.slice(1, 2), { newest: 'C', batches: 2 }), 3);
    await trial.deliverAll(events.slice(2));
    await trial.expect(events);
    await marked.expect({ batches: 3, newest: 'a', latest: 'w' });
    await marked.claim('first', 'second');
    await marked.expect({ token: 'second', batches: 3 });
  });

  test('adopts what is there, and shows damage once that is gone', async (trial, marked) => {
    const events = series(trial, 2, 2);
    await trial.deliverAll(events);
    await marked.claim(null, 'first');
    assert.deepEqual(await marked.read(), { mark: FRESH, empty: false });

    for (const [batches, token, next] of [
      [0, 'first', 'second'],
      [1, 'second', 'third'],
    ] as const) {
      await trial.fixture.empty();
      const mark = { ...FRESH, token, batches, damaged: true };
      assert.deepEqual(await marked.read(), { mark, empty: true });
      await marked.expectChanged(events.slice(0, 1), { token });
      await trial.expect([]);
      await marked.claim(token, next);
      await marked.write(redriven(events.slice(0, 1)), { token: next });
    }
    await marked.expect({ token: 'third', batches: 2 });
    await trial.expect(events.slice(0, 1));
  });

  test('gives batches that race a number each', async (trial, marked) => {
    await marked.claim(null, 'first');
    const events = series(trial, 4, 4);
    const numbers = await Promise.all(events.map((event) => marked.write([event])));
    assert.deepEqual(numbers.sort(), [1, 2, 3, 4]);
    await marked.expect({ batches: 4 });
    await trial.expect(events);
  });

  if (!isMirror(subject)) return;

  test('shows no damage when tombstones take the last rows', async (trial, marked) => {
    await marked.claim(null, 'first');
    for (let round = 1; round <= 5; round++) {
      for (const changes of [{}, TOMBSTONE])
        await Promise.all(['a', 'b'].map((key) => marked.write([trial.event(key, changes)])));
      await marked.expect({ batches: 4 * round });
    }
  });

  test('shows no damage when an erasure takes the last row', async (trial, marked) => {
    await marked.claim(null, 'first');
    await marked.write([trial.event('a')]);
    await trial.deliverAll([trial.event('a', TOMBSTONE)]);
    await marked.expect({ batches: 1 });
    assert.equal(await marked.write([trial.event('b')]), 2);
  });
}
