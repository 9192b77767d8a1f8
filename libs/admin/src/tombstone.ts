import { randomUUID } from 'node:crypto';
import type { DueEvent } from '#core/sink';

/** For a mirror's row that no event of the outbox can remove. */
export function tombstoneOf(key: string, keyVersion: string, epoch = 0): DueEvent {
  const now = new Date().toISOString().replace('Z', '000Z');
  return {
    seq: '0',
    id: randomUUID(),
    type: 'erasure',
    schemaVersion: 1,
    key,
    keyVersion,
    ...(epoch > 0 && { epoch }),
    payloadJson: 'null',
    metadataJson: '{}',
    tombstone: true,
    origin: 'erasure',
    occurredAt: now,
    recordedAt: now,
    attempt: 1,
    generation: 0,
  };
}
