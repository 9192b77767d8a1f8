import type { RebuildProgress } from 'ferrybox/relay';
import { printable } from '#core';
import { type ConfigFlags, loadConfig } from './config-file.js';
import { NOT_WELL } from './exit-codes.js';

const QUIET_MS = 1000;

export interface RebuildFlags extends ConfigFlags {
  readonly wait: boolean;
}

export async function rebuildCommand(
  destination: string,
  { wait, ...flags }: RebuildFlags,
): Promise<void> {
  const { rebuild } = await import('ferrybox/relay');
  let shown = { line: '', state: '', at: 0 };
  for await (const progress of rebuild((await loadConfig(flags)) ?? {}, destination)) {
    if (!shown.line)
      console.log(
        `Asked the relays to rebuild "${destination}". The rebuild continues even if you stop this command.`,
      );
    if (!wait) return;

    const { state, error } = progress;
    const line = describe(progress) + (error ? ` Last error: ${printable(error)}` : '');
    if (state === 'failed') {
      console.error(line);
      process.exitCode = NOT_WELL;
      return;
    }
    if (line === shown.line || (state === shown.state && performance.now() - shown.at < QUIET_MS))
      continue;
    console.log(line);
    shown = { line, state, at: performance.now() };
  }
}

function describe({ state, total, replayed }: RebuildProgress): string {
  const count = `${replayed.toLocaleString('en')} of ${total.toLocaleString('en')} events`;
  return {
    waiting: "Waiting for a relay that has the projection's handlers to empty its tables.",
    resetting: "Marking the projection's events for replay.",
    replaying: `Replayed ${count}.`,
    done: `Rebuilt from ${count}.`,
    failed: `The rebuild stopped at ${count}. The other events have failed, or wait behind one that has. "ferrybox failures" shows the cause. Fix it and re-drive the failed events, or skip them.`,
  }[state];
}
