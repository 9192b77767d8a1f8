import assert from 'node:assert/strict';
import { isMirror, redriven, type Test, TOMBSTONE } from './case.js';
import type { SinkSubject } from './subject.js';
import type { Trial } from './trial.js';

// Epochs are times in milliseconds. As text, the first of these would be the higher.
const [EPOCH, NEXT_EPOCH] = [999_999_999_999, 1_800_000_000_000];

const keepsEpochs = ({ subject, fixture }: Trial): boolean =>
  subject.epochs ?? fixture.sink.marks !== undefined;

export function epochCases(test: Test, subject: SinkSubject): void {
  if (!isMirror(subject)) return;

  test('with epochs, a higher one wins whatever the versions, and within one the higher version', async (trial) => {
    if (!keepsEpochs(trial)) return;
    const events = [
      { keyVersion: '9' },
      { keyVersion: '2', epoch: EPOCH },
      { keyVersion: '10', epoch: EPOCH, ...TOMBSTONE },
      { keyVersion: '1', epoch: NEXT_EPOCH },
    ].map((changes) => trial.event('a', changes));
    for (const [index, event] of events.entries()) {
      await trial.deliverAll([event]);
      for (const older of redriven(events.slice(0, index))) await trial.deliverAll([older]);
      await trial.expect([event]);
    }

    const same = trial.event('a', { keyVersion: '1', epoch: NEXT_EPOCH });
    const lower = trial.event('b', { keyVersion: '7' });
    const higher = trial.event('b', { keyVersion: '3', epoch: EPOCH });
    await trial.deliverAll([same, lower, higher]);
    await trial.expect([same, higher]);
  });

  test("with epochs, a repair's tombstone of version 0 removes a lost row, and gives way to any new event", async (trial) => {
    if (!keepsEpochs(trial)) return;
    const lost = trial.event('a', { keyVersion: '5' });
    const repair = trial.event('a', { keyVersion: '0', epoch: EPOCH, ...TOMBSTONE });
    for (const event of [lost, repair, lost]) await trial.deliverAll([event]);
    await trial.expect([repair]);

    const anew = trial.event('a', { keyVersion: '1', epoch: EPOCH });
    for (const event of [anew, repair]) await trial.deliverAll([event]);
    await trial.expect([anew]);
  });

  test('with epochs, a reader reports the one that is recorded, and takes none for a difference', async (trial) => {
    const { reader } = trial.fixture.sink;
    if (!keepsEpochs(trial) || !reader) return;
    const events = [trial.event('a'), trial.event('b', { epoch: EPOCH })];
    await trial.deliverAll(events);
    await trial.expect(events.map((event) => ({ ...event, epoch: undefined })));

    const asked = events.map((event) => ({ ...event, keyVersion: '0', ...TOMBSTONE }));
    const found = await trial.call((context) => reader.compare(asked, context));
    assert.deepEqual(
      [...found].map(({ seq, keyVersion, epoch }) => `${seq} ${keyVersion} ${epoch}`).sort(),
      ['1 1 0', `2 1 ${EPOCH}`],
    );
  });
}
