import { setTimeout as sleep } from 'node:timers/promises';
import type { DueEvent } from '#core/sink';
import { series, type Test } from './case.js';
import type { SinkSubject } from './subject.js';
import { Marked } from './mark-cases.js';
import { PATIENCE_MS, RETRY_MS, type Trial } from './trial.js';

const BATCHES = 5;

export function durabilityCases(test: Test, { server }: SinkSubject): void {
  if (!server) return;

  test('what was confirmed survives a hard kill of the server, or the mark shows the loss', async (trial) => {
    const { marks, batchSize } = trial.fixture.sink;
    const marked = marks && new Marked(trial, marks);
    const batches = Array.from({ length: BATCHES }, () => series(trial, Math.min(batchSize, 4), 3));
    if (marked) await patiently(() => marked.claim(null, 'first'));
    for (const batch of batches) await (marked ? marked.write(batch) : trial.deliverAll(batch));

    // At once, so that the server has no time to save what it has only promised.
    await server.stop();
    await server.start();
    await (marked ? expectAsMarked(trial, marked, batches) : trial.expect(batches.flat()));
  });
}

/** The relay deals with a store whose mark is missing or damaged as a whole. Any other mark it believes. */
async function expectAsMarked(trial: Trial, marked: Marked, batches: DueEvent[][]): Promise<void> {
  const { mark } = await patiently(() => marked.read());
  if (mark && !mark.damaged) await trial.expect(batches.slice(0, mark.batches).flat());
  if (mark && !mark.damaged && mark.batches === batches.length) return;
  await marked.expectChanged([trial.event('next')], { batches: batches.length });
}

/** The first call after a restart may meet a dead connection. */
async function patiently<T>(call: () => Promise<T>): Promise<T> {
  const giveUpAt = performance.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await call();
    } catch (error) {
      if (performance.now() > giveUpAt) throw error;
      await sleep(RETRY_MS);
    }
  }
}
