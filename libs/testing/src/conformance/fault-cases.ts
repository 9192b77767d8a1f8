import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeError, within } from '#core';
import { series, type Test } from './case.js';
import type { SinkSubject } from './subject.js';
import { kindOf } from './trial.js';

const SHORT_TIMEOUT_MS = 500;
const ENDS_WITHIN_MS = 5000;
const OUTAGE_SHOWS_MS = 20_000;

export function faultCases(test: Test, subject: SinkSubject): void {
  const { server, network } = subject;
  if (server) {
    test('a server that goes away mid-batch is an outage, and nothing is lost or out of order', async (trial) => {
      const size = Math.min(trial.fixture.sink.batchSize, 200);
      const events = series(trial, size, 40);
      await trial.deliverAll(events);

      const calls = { goOn: true };
      async function keepWriting(): Promise<void> {
        while (calls.goOn) {
          const batch = series(trial, size, 40);
          events.push(...batch);
          await trial.deliverAll(batch);
        }
      }
      async function restart(): Promise<boolean> {
        await sleep(20);
        trial.serverAway = true;
        await server?.stop();
        const sawOutage = (): boolean => trial.errors.some((error) => kindOf(error) === 'Outage');
        const giveUpAt = performance.now() + OUTAGE_SHOWS_MS;
        while (!sawOutage() && performance.now() < giveUpAt) await sleep(50);
        await server?.start();
        return sawOutage();
      }
      const restarted = restart().finally(() => (calls.goOn = trial.serverAway = false));
      await keepWriting().finally(() => restarted);

      const last = describeError(trial.errors.at(-1));
      assert.ok(
        await restarted,
        `While its server was down, the sink threw no Outage, but: ${last}`,
      );
      await trial.expect(events);
    });
  }

  if (network) {
    test('a call on a silent connection ends at its deadline, and a later one gets through', async (trial) => {
      const events = series(trial, 3, 1);
      await trial.deliverAll(events.slice(0, 1));
      await network.silence();
      try {
        const call = trial
          .write(events.slice(1, 2), SHORT_TIMEOUT_MS)
          .then(() => 'was confirmed', kindOf);
        const end = await within(ENDS_WITHIN_MS, call).catch(() => 'ignored its signal');
        assert.doesNotMatch(end, /was confirmed|ignored its signal|Refusal/);
      } finally {
        await network.restore();
      }
      await trial.deliverAll(events.slice(1));
      await trial.expect(events);
    });
  }
}
