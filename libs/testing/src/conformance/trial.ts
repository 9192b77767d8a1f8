import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '#core';
import type { DueEvent, RowPage, StoreReader, WriteContext } from '#core/sink';
import { canonicalJson } from './canonical-json.js';
import type { Copy, SinkFixture, SinkSubject } from './subject.js';

export const PATIENCE_MS = 30_000;
export const RETRY_MS = 100;

export const kindOf = (error: unknown): string => (Object(error) as Error).name;

/** One case's use of a sink: it makes events, sends them as the relay would, and checks the store. */
export class Trial {
  /** Every error that the sink threw. */
  readonly errors: unknown[] = [];
  outboxId: string = randomUUID();
  /** While the case itself keeps the server away, the time does not count against the sink. */
  serverAway = false;
  readonly #versions = new Map<string, number>();
  #seq = 0;

  constructor(
    readonly subject: SinkSubject,
    readonly fixture: SinkFixture,
    /** Whether every `expect()` also asks the sink's reader, if it has one. */
    private readonly asksReader = false,
  ) {}

  /** The next event of a key. */
  event(key: string | null, changes: Partial<DueEvent> = {}): DueEvent {
    const version = key === null ? null : (this.#versions.get(key) ?? 0) + 1;
    if (key !== null) this.#versions.set(key, version ?? 0);
    return Object.freeze({
      seq: String(++this.#seq),
      id: randomUUID(),
      type: 'thing.changed',
      schemaVersion: 1,
      key,
      keyVersion: version === null ? null : String(version),
      payloadJson: `{"n": ${this.#seq}}`,
      metadataJson: '{}',
      tombstone: false,
      origin: null,
      occurredAt: '2026-01-31T12:00:00.123456Z',
      recordedAt: '2026-01-31T12:00:01.654321Z',
      attempt: 1,
      generation: 0,
      ...changes,
    });
  }

  /** One call. It is up to the sink to end it at its deadline. */
  async write(
    events: readonly DueEvent[],
    timeoutMs = this.fixture.sink.timeoutMs ?? 30_000,
  ): Promise<void> {
    try {
      await this.call((context) => this.fixture.sink.write(events, context), timeoutMs);
    } catch (error) {
      this.errors.push(error);
      throw error;
    }
  }

  async call<T>(work: (context: WriteContext) => Promise<T>, timeoutMs = PATIENCE_MS): Promise<T> {
    const controller = new AbortController();
    const timer = setTimeout(() => controller.abort(new Error('The call timed out')), timeoutMs);
    const { signal } = controller;
    try {
      return await work({
        destination: 'conformance',
        firstName: 'conformance',
        outboxId: this.outboxId,
        timeoutMs,
        signal,
      });
    } finally {
      clearTimeout(timer);
    }
  }

  /** Retries and halves until each event is confirmed, refused or held. Returns the refused ones. */
  async deliver(events: readonly DueEvent[]): Promise<DueEvent[]> {
    const refused: DueEvent[] = [];
    const calls = this.calls(events);
    let giveUpAt = performance.now() + PATIENCE_MS;

    for (let next = calls.shift(); next; next = calls.shift()) {
      const call = next.filter(
        ({ key }) => key === null || !refused.some((one) => one.key === key),
      );
      if (call.length === 0) continue;
      try {
        await this.write(call);
        giveUpAt = performance.now() + PATIENCE_MS;
      } catch (error) {
        if (this.serverAway) giveUpAt = performance.now() + PATIENCE_MS;
        if (performance.now() > giveUpAt) throw error;
        const half = Math.ceil(call.length / 2);
        if (call.length > 1 && kindOf(error) !== 'Outage')
          calls.unshift(call.slice(0, half), call.slice(half));
        else if (kindOf(error) === 'Refusal') refused.push(...call);
        else calls.unshift(await sleep(RETRY_MS, call));
      }
    }
    return refused;
  }

  async deliverAll(events: readonly DueEvent[]): Promise<void> {
    const refused = await this.deliver(events);
    const reason = describeError(this.errors.findLast((error) => kindOf(error) === 'Refusal'));
    assert.ok(refused.length === 0, `The sink refused an event that it should take: ${reason}`);
  }

  /** For events that are all that the store should then hold. */
  async deliverAndExpect(events: readonly DueEvent[]): Promise<void> {
    await this.deliverAll(events);
    await this.expect(events);
  }

  /** The events, in calls of the sink's size. */
  calls(events: readonly DueEvent[]): DueEvent[][] {
    const size = Math.min(this.fixture.sink.batchSize, events.length);
    return Array.from({ length: Math.ceil(events.length / size) }, (_, index) =>
      events.slice(index * size, (index + 1) * size),
    );
  }

  /** Checks that the store holds what these events amount to, and nothing else. */
  async expect(events: readonly DueEvent[]): Promise<void> {
    const { keeps } = this.subject;
    let copies = await this.fixture.read();
    if (keeps === 'mirror') events = [...new Map(events.map((one) => [one.key, one])).values()];
    const rows = keeps === 'mirror' ? events.filter(({ tombstone }) => !tombstone) : events;
    const describe = ({ key, keyVersion, payloadJson, id, type, tombstone }: Copy): string =>
      JSON.stringify([
        key,
        keyVersion,
        ...(keeps === 'mirror' ? [] : [id, type, tombstone === true]),
      ]) + canonicalJson(payloadJson);

    if (keeps === 'messages') {
      copies = [...new Map(copies.map((copy) => [describe(copy), copy])).values()];
      assertInKeyOrder(copies);
    }
    assert.deepEqual(copies.map(describe).sort(), rows.map(describe).sort());

    // A store that has taken these events must raise no alarm.
    const { reader } = this.fixture.sink;
    if (!this.asksReader || !reader) return;
    if (events.length > 0)
      assert.deepEqual([...(await this.call((context) => reader.compare(events, context)))], []);
    await this.expectListing(reader, rows);
  }

  async expectListing(reader: StoreReader, events: readonly DueEvent[]): Promise<void> {
    const describe = ({ id, seq, key, keyVersion }: RowPage['rows'][number]): string =>
      JSON.stringify(
        this.subject.keeps === 'mirror' ? [key, keyVersion] : [key, keyVersion, id, seq],
      );
    const listed = new Set<string>();
    let page: RowPage | undefined;
    do {
      const after = page?.next ?? null;
      page = await this.call((context) => reader.list(after, context));
      for (const row of page.rows) listed.add(describe(row));
    } while (page.next !== null);
    assert.deepEqual([...listed].sort(), events.map(describe).sort());
  }
}

function assertInKeyOrder(firstArrivals: readonly Copy[]): void {
  const newest = new Map<string, bigint>();
  for (const { key, keyVersion } of firstArrivals) {
    if (key === null || keyVersion === null) continue;
    const last = newest.get(key) ?? 0n;
    assert.ok(
      BigInt(keyVersion) > last,
      `Version ${keyVersion} of ${key} first arrived after version ${last}`,
    );
    newest.set(key, BigInt(keyVersion));
  }
}
