import { Trouble, untilAborted } from '#core';
import { runBackfills } from '#store';
import type { Work } from '#store/delivering';
import type { Route, Source } from '../source.js';
import { runRefill } from '../stores/refill.js';
import { operating, type Task } from './jobs.js';

const REPORT_WAIT_AFTER_MS = 3000;

/** What a relay can do for its destinations besides delivering. `onDone` follows what may have opened one. */
export function tasksOf(
  source: Source,
  routes: readonly Route[],
  onDone: () => void,
): Map<string, Task> {
  const tasks = new Map<string, Task>();
  for (const route of routes) {
    const { name } = route.destination;
    tasks.set(`backfill:${name}`, () => backfill(source, name).then(onDone));
    if (route.sink.marks) tasks.set(`refill:${name}`, () => runRefill(source, route).then(onDone));
    for (const sink of [name, null]) tasks.set(operating(sink), (id) => operate(source, id));
  }
  return tasks;
}

/** The names of the jobs that this work calls for. */
export function jobsFor({ backfills, refills, operations }: Work, { heartbeat }: Source): string[] {
  return [
    ...(backfills ?? []).map((destination) => `backfill:${destination}`),
    ...(refills ?? []).map((destination) => `refill:${destination}`),
    ...(operations ?? [])
      .filter(({ holder }) => !holder || holder === heartbeat.id)
      .map(({ id, sink }) => `${operating(sink)} ${id}`),
  ];
}

/** A relay that stops does not wait for it, as the next one goes on from its last chunk. */
async function operate({ admin, heartbeat, stopping: signal }: Source, id: string): Promise<void> {
  await untilAborted(signal, admin.operate({ id, relay: heartbeat.id, signal })).catch(
    (error: unknown) => {
      if (!signal.aborted) throw error;
    },
  );
}

async function backfill({ work, logger, stopping }: Source, destination: string): Promise<void> {
  const waiting = new Trouble(
    logger,
    'warn',
    'new destination waits for older transactions to end',
    { destination },
  );
  const startedAt = performance.now();
  await runBackfills(work, destination, {
    signal: stopping,
    onWait: (transactions) => {
      if (performance.now() - startedAt > REPORT_WAIT_AFTER_MS) waiting.report({ transactions });
    },
  });
}
