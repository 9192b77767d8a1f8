import type { StoredEvent, WriteContext } from '#core/sink';

/** Compaction keeps one message for each key, so in a topic that outboxes share, a key begins with its outbox. */
export function kafkaKeyOf({ key }: StoredEvent, { outbox, shared }: WriteContext): string | null {
  return key !== null && shared && outbox !== undefined ? `${outbox}/${key}` : key;
}
