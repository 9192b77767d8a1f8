import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { FerryboxError, quote } from '#core';
import type { Handler, NewEvent } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { Outbox } from '#core/writer';
import { callHandler, toStored } from './call-handler.js';

/**
 * An `Outbox` that keeps its events in an array. It counts versions and checks ids as the database
 * does. It takes anything for a transaction, and so knows of no rollback.
 */
export class MemoryOutbox extends Outbox {
  #events: readonly StoredEvent[] = [];
  #delivered = new WeakMap<Handler, number>();

  /** All that was appended, oldest first. */
  get events(): readonly StoredEvent[] {
    return this.#events;
  }

  clear(): void {
    this.#events = [];
    this.#delivered = new WeakMap();
  }

  /**
   * Calls each handler with the events of its type that it has not had, in order, and with those
   * that the handlers append meanwhile. If one throws, so does this, and that event stays owed.
   */
  async deliver(...handlers: readonly Handler[]): Promise<void> {
    for (let index = 0; index < this.#events.length; index++) {
      const event = this.#events[index] as StoredEvent;
      for (const handler of handlers) {
        if (index < (this.#delivered.get(handler) ?? 0)) continue;
        if (handler.contract.type === event.type) await callHandler(handler, event);
        this.#delivered.set(handler, index + 1);
      }
    }
  }

  /** @internal */
  protected override write(_: unknown, events: readonly NewEvent[]): Promise<string[]> {
    // On a copy, so that a batch goes in whole or not at all.
    const all = [...this.#events];
    const ids = events.map((event) => add(all, event));
    this.#events = Object.freeze(all);
    return Promise.resolve(ids);
  }
}

function add(all: StoredEvent[], event: NewEvent): string {
  const id = event.id?.toLowerCase() ?? randomUUID();
  const earlier = all.find((one) => one.id === id);
  if (earlier) {
    if (isDeepStrictEqual(contentOf(earlier), contentOf(event))) return id;
    throw new FerryboxError(
      'id_conflict',
      `Event id ${id} is taken by an event with other content. Give each event an id of its own.`,
    );
  }
  const { key, expectedVersion } = event;
  const version = Number(all.findLast((one) => one.key === key)?.keyVersion ?? 0);
  if (key !== null && expectedVersion !== null && expectedVersion !== version) {
    throw new FerryboxError(
      'version_conflict',
      `Key ${quote(key)} is at version ${version}, not the expected ${expectedVersion}. Read its state again, then retry.`,
    );
  }
  all.push(toStored(event, { id, seq: all.length + 1, keyVersion: version + 1 }));
  return id;
}

function contentOf(event: StoredEvent | NewEvent): unknown[] {
  const { type, schemaVersion, key, payloadJson, tombstone } = event;
  return [type, schemaVersion, key, JSON.parse(payloadJson), tombstone];
}
