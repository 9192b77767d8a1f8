import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { FerryboxError, quote } from '#core';
import type { Handler, NewEvent } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { Outbox } from '#core/writer';
import { callHandler, toStored } from './call-handler.js';

interface Schedule {
  readonly at: number;
  readonly cancelKey: string | null;
  state: 'waiting' | 'begun' | 'cancelled';
}

/**
 * An `Outbox` that keeps its events in an array. It counts versions and checks ids as the database
 * does. It takes anything for a transaction, and so knows of no rollback.
 */
export class MemoryOutbox extends Outbox {
  #events: readonly StoredEvent[] = [];
  #schedules = new Map<StoredEvent, Schedule>();
  #had = new WeakMap<Handler, Set<StoredEvent>>();

  /** All that was appended, oldest first. */
  get events(): readonly StoredEvent[] {
    return this.#events;
  }

  /** The appended events that were cancelled. */
  get cancelled(): readonly StoredEvent[] {
    return this.#events.filter((event) => this.#schedules.get(event)?.state === 'cancelled');
  }

  /** Forgets all events. */
  clear(): void {
    this.#events = [];
    this.#schedules = new Map();
    this.#had = new WeakMap();
  }

  /**
   * Calls each handler with the events of its type that it has not had, in order, and with those
   * that the handlers append meanwhile. If one throws, so does this, and that event stays owed.
   */
  async deliver(...handlers: readonly Handler[]): Promise<void> {
    for (let index = 0; index < this.#events.length; index++)
      await this.#deliver(this.#events[index] as StoredEvent, handlers);
  }

  /**
   * Works like `deliver()`, as if it were `time` now. Scheduled events are delivered only if they are
   * due, in the order of their times.
   */
  async deliverUntil(time: Date, ...handlers: readonly Handler[]): Promise<void> {
    const dueAt = (event: StoredEvent): number => this.#schedules.get(event)?.at ?? -Infinity;
    for (const done = new Set<StoredEvent>(); ;) {
      const due = this.#events.filter((event) => !done.has(event) && dueAt(event) <= Number(time));
      if (due.length === 0) return;
      const next = due.reduce((first, event) => (dueAt(event) < dueAt(first) ? event : first));
      await this.#deliver(next, handlers);
      done.add(next);
    }
  }

  /** @internal */
  override receipt(): Promise<string> {
    return Promise.resolve('memory');
  }

  /** @internal */
  override committed(): Promise<string[]> {
    return Promise.resolve(['memory']);
  }

  /** @internal */
  protected override write(_: unknown, events: readonly NewEvent[]): Promise<string[]> {
    // On a copy, so that a batch goes in whole or not at all.
    const all = [...this.#events];
    const schedules = new Map(this.#schedules);
    const ids = events.map((event) => {
      const [place, { deliverAt, cancelKey }] = [all.length, event];
      const id = add(all, event);
      const added = all[place];
      if (added && deliverAt)
        schedules.set(added, { at: Date.parse(deliverAt), cancelKey, state: 'waiting' });
      return id;
    });
    [this.#events, this.#schedules] = [Object.freeze(all), schedules];
    return Promise.resolve(ids);
  }

  /** @internal */
  protected override withdraw(_: unknown, key: string): Promise<number> {
    const caught = [...this.#schedules.values()].filter(
      ({ cancelKey, state }) => cancelKey === key && state === 'waiting',
    );
    for (const schedule of caught) schedule.state = 'cancelled';
    return Promise.resolve(caught.length);
  }

  async #deliver(event: StoredEvent, handlers: readonly Handler[]): Promise<void> {
    const schedule = this.#schedules.get(event);
    if (schedule?.state === 'cancelled') return;
    for (const handler of handlers) {
      const had = this.#had.get(handler) ?? new Set();
      if (handler.contract.type !== event.type || had.has(event)) continue;
      if (schedule) schedule.state = 'begun';
      await callHandler(handler, event);
      this.#had.set(handler, had.add(event));
    }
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
