import assert from 'node:assert/strict';
import type { DueEvent, RowPage, StoreReader } from '#core/sink';
import { type Case, isMirror, isStore, redriven, series } from './case.js';
import type { Trial } from './trial.js';

const ERASED = { payloadJson: 'null', metadataJson: '{}', tombstone: true, origin: 'erasure' };
const PERSONAL = { payloadJson: '{"name": "Ada"}', metadataJson: '{"by": "Ada"}' };
// More than a page of any built-in sink.
const MANY = 5010;

export const STORE_CASES: readonly Case[] = [
  {
    name: "an erasure overwrites a log's copies, and removes a mirror's row",
    applies: isStore,
    async check(trial) {
      assert.equal(
        trial.fixture.sink.keeps,
        trial.subject.keeps,
        'Only a sink that sets keeps is sent erasures',
      );
      const [first, second, other] = ['a', 'a', 'b'].map((key) => trial.event(key, PERSONAL)) as [
        DueEvent,
        DueEvent,
        DueEvent,
      ];
      await trial.deliverAll([first, second, other]);
      const erased = redriven([first, second]).map((event) => ({ ...event, ...ERASED }));
      await trial.deliverAll(erased);
      await trial.expect([...erased, other]);
    },
  },
  {
    name: 'blank(), if it is there, erases one key up to a version',
    applies: ({ keeps }) => keeps === 'log',
    async check(trial) {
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
    },
  },
  {
    name: 'a reader, if there is one, finds exactly what is missing or altered',
    applies: isStore,
    async check(trial) {
      const { reader } = trial.fixture.sink;
      if (!reader) return;
      const kinds = async (events: readonly DueEvent[]): Promise<string[]> =>
        (await trial.call((context) => reader.compare(events, context)))
          .map(({ seq, kind }) => `${seq} ${kind}`)
          .sort();
      const [good, absent, changed, deleted] = series(trial, 4, 4) as [
        DueEvent,
        DueEvent,
        DueEvent,
        DueEvent,
      ];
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
    },
  },
  {
    name: 'a reader, if there is one, lists a large store to its end',
    applies: isStore,
    async check(trial) {
      if (!trial.fixture.sink.reader) return;
      const events = series(trial, MANY, MANY);
      await trial.deliverAll(events);
      await expectListing(trial, trial.fixture.sink.reader, events);
    },
  },
];

/** A store that has taken these events must raise no alarm. */
export async function expectReaderToAgree(
  trial: Trial,
  events: readonly DueEvent[],
): Promise<void> {
  const { reader } = trial.fixture.sink;
  if (!reader) return;
  if (isMirror(trial.subject))
    events = [...new Map(events.map((event) => [event.key, event])).values()];
  if (events.length > 0)
    assert.deepEqual([...(await trial.call((context) => reader.compare(events, context)))], []);
  await expectListing(
    trial,
    reader,
    isMirror(trial.subject) ? events.filter(({ tombstone }) => !tombstone) : events,
  );
}

async function expectListing(
  trial: Trial,
  reader: StoreReader,
  events: readonly DueEvent[],
): Promise<void> {
  const describe = ({ id, seq, key, keyVersion }: RowPage['rows'][number]): string =>
    JSON.stringify(isMirror(trial.subject) ? [key, keyVersion] : [key, keyVersion, id, seq]);
  const listed = new Set<string>();
  let page: RowPage | undefined;
  do {
    const after = page?.next ?? null;
    page = await trial.call((context) => reader.list(after, context));
    for (const row of page.rows) listed.add(describe(row));
  } while (page.next !== null);
  assert.deepEqual([...listed].sort(), events.map(describe).sort());
}
