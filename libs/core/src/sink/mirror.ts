import { quote } from '../path.js';
import { Refusal, type StoredEvent } from './sink.js';

type Version = Pick<StoredEvent, 'epoch' | 'keyVersion'>;

export function isNewer(event: Version, other: Version): boolean {
  const [epoch, otherEpoch] = [event.epoch ?? 0, other.epoch ?? 0];
  if (epoch !== otherEpoch) return epoch > otherEpoch;
  return BigInt(event.keyVersion ?? 0) > BigInt(other.keyVersion ?? 0);
}

/** The events of a batch that a mirror has to write. It refuses one that has no key. */
export function newestByKey(events: readonly StoredEvent[]): Map<string, StoredEvent> {
  const newest = new Map<string, StoredEvent>();
  for (const event of events) {
    if (event.key === null) {
      throw new Refusal(
        `A mirror keeps one row per key, and this ${quote(event.type)} event has no key. Take its type out of the destination's types.`,
      );
    }
    const other = newest.get(event.key);
    if (!other || isNewer(event, other)) newest.set(event.key, event);
  }
  return newest;
}

/** For a key that another outbox has written. `versions` names where the mirror keeps those. */
export function otherOutbox(key: string, versions: string): Refusal {
  return new Refusal(
    `The key ${quote(key)} of this mirror was written by another outbox, whose versions cannot be compared. Give each outbox its own mirror. With "outboxes", put {outbox} in the mirror's name. Only if no other outbox needs this mirror, empty ${quote(versions)} and re-drive all its events.`,
  );
}
