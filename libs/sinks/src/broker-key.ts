import type { StoredEvent, WriteContext } from '#core/sink';

/**
 * In a topic or queue that outboxes share, a key begins with its outbox. Otherwise Kafka would compact
 * two tenants' equal keys into one, and a FIFO queue would hold one's messages behind the other's.
 */
export function brokerKeyOf({ key }: StoredEvent, { outbox, shared }: WriteContext): string | null {
  return key !== null && shared && outbox !== undefined ? `${outbox}/${key}` : key;
}
