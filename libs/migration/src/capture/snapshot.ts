import type { OutboxStore } from '#store';
import { briefly } from '../locks.js';
import { Chunks } from './chunks.js';
import type { AddCaptureOptions, SnapshotCounts } from './options.js';

export async function takeSnapshot(
  outbox: OutboxStore,
  oid: string,
  { table, rowsPerSecond, onProgress, signal = new AbortController().signal }: AddCaptureOptions,
): Promise<SnapshotCounts> {
  const chunks = new Chunks(outbox, oid, { rowsPerSecond });
  for (let counts = { read: 0, appended: 0 }; ;) {
    const { read, appended, done } = await briefly(table, () => chunks.next(signal));
    counts = { read: counts.read + read, appended: counts.appended + appended };
    await onProgress?.(counts);
    if (done) return counts;
  }
}
