import assert from 'node:assert/strict';
import type { DueEvent } from '#core/sink';
import type { Test } from './case.js';
import type { SinkSubject, TypedFixture } from './subject.js';
import { Trial } from './trial.js';

/** A column, a value's JSON, and what the column must then show. Without that, no column can keep it. */
type Sample = readonly [column: string, json: string, shown?: string];

const ORDINARY: readonly Sample[] = [
  ['amount', '19.9', '19.90'],
  ['ratio', '0.1', '0.1'],
  ['at', '"2026-01-31T23:30:00.000Z"', '2026-01-31 23:30:00'],
  ['day', '"2026-01-31"', '2026-01-31'],
  ['code', '"abc"', 'abc'],
];

const HARD: readonly Sample[] = [
  ['amount', '0.004'],
  ['amount', '123456789012'],
  ['ratio', '16777217'],
  ['at', '"2026-01-31T23:30:00-08:00"', '2026-02-01 07:30:00'],
  ['at', '"2026-01-31T23:59:59.9Z"'],
  ['at', '"now"'],
  ['day', '"01/02/03"'],
  ['day', '"2026-02-30"'],
  ['day', '"2026-01-31T23:30:00Z"'],
  ['code', '"abcd"'],
  ['code', '"abc "'],
];

type TypedCheck = (trial: Trial, read: TypedFixture['read']) => Promise<void>;

const eventOf = (trial: Trial, [column, json]: Sample): DueEvent =>
  trial.event(`${column} ${json}`, { payloadJson: `{"${column}": ${json}}` });

export function valueCases(add: Test, subject: SinkSubject): void {
  if (!subject.openTyped) return;
  const test = (name: string, check: TypedCheck): void =>
    add(name, async ({ fixture }) => {
      const typed = await subject.openTyped?.();
      assert.ok(typed);
      try {
        await check(new Trial(subject, { ...fixture, sink: typed.sink }), () => typed.read());
      } finally {
        await typed.sink.close?.();
      }
    });

  test('a typed column holds the same value, or its event is refused', async (trial, read) => {
    const ordinary = ORDINARY.map((sample) => eventOf(trial, sample));
    const hard = HARD.map((sample) => eventOf(trial, sample));
    await trial.deliverAll(ordinary);
    const refused = await trial.deliver(hard);

    const [rows, events] = [await read(), [...ordinary, ...hard]];
    for (const [place, [column, json, shown]] of [...ORDINARY, ...HARD].entries()) {
      const event = events[place] as DueEvent;
      const held = rows.find(({ key }) => key === event.key)?.[column];
      const message = `The column ${column} was given ${json}, and holds ${held}`;
      if (refused.includes(event)) assert.equal(held, undefined, message);
      else assert.ok(shown !== undefined && held === shown, message);
    }
    const { reader } = trial.fixture.sink;
    const taken = events.filter((event) => !refused.includes(event));
    if (reader) assert.deepEqual(await trial.call((call) => reader.compare(taken, call)), []);
  });

  test('an event that lacks a field wipes no value, and a null does', async (trial, read) => {
    const codes = async (): Promise<unknown[]> => (await read()).map(({ code }) => code);
    await trial.deliverAll([trial.event('a', { payloadJson: '{"code": "abc"}' })]);
    const refused = await trial.deliver([trial.event('a', { payloadJson: '{}' })]);
    assert.equal(refused.length, 1, 'The sink confirmed an event that lacks a field of its row');
    assert.deepEqual(await codes(), ['abc']);
    await trial.deliverAll([trial.event('a', { payloadJson: '{"code": null}' })]);
    assert.deepEqual(await codes(), [null]);
  });

  test('an event that has a field under nearly its name is refused', async (trial, read) => {
    const refused = await trial.deliver([trial.event('a', { payloadJson: '{"Amount": 1}' })]);
    assert.equal(refused.length, 1, 'The sink confirmed an event whose field it has misspelled');
    assert.deepEqual(await read(), []);
  });
}
