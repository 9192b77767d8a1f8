import { describeError } from '#core';
import { type Contract, readPayload } from '#core/events';
import type { OutboxStore } from '#store';
import { readPayloads } from '#store/payloads';

/** The events of one type and version that its contract cannot read. */
export interface Unreadable {
  readonly type: string;
  readonly schemaVersion: number;
  count: number;
  /** The first of them, and why. */
  readonly seq: string;
  readonly message: string;
}

export interface StoredReport {
  readonly tried: number;
  /** Erased events, and those of types without a contract. */
  readonly passedOver: number;
  readonly unreadable: readonly Unreadable[];
}

/** Reads every stored event as a handler would, upgrades and refinements included. */
export async function tryStored(
  outbox: OutboxStore,
  contracts: readonly Contract[],
  onProgress: (events: number) => void,
): Promise<StoredReport> {
  await outbox.check();
  const byType = new Map(contracts.map((contract) => [contract.type, contract]));
  const unreadable = new Map<string, Unreadable>();
  let [tried, passedOver] = [0, 0];

  for await (const page of readPayloads(outbox, [...byType.keys()])) {
    for (const { seq, type, schemaVersion, payloadJson } of page) {
      if (payloadJson === null) {
        passedOver++;
        continue;
      }
      tried++;
      try {
        readPayload(byType.get(type) as Contract, { schemaVersion, payloadJson });
      } catch (error) {
        const group = `${schemaVersion} ${type}`;
        const known = unreadable.get(group);
        const first = { type, schemaVersion, count: 1, seq };
        if (known) known.count++;
        else unreadable.set(group, { ...first, message: describeError(error) });
      }
    }
    onProgress(tried + passedOver);
  }
  return { tried, passedOver, unreadable: [...unreadable.values()] };
}
