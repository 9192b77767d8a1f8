import { codeOf, quote } from '#core';
import { type Contract, readEvent } from '#core/events';
import {
  type DueEvent,
  newestByKey,
  Refusal,
  RetryLater,
  type StoredEvent,
  UnknownEvent,
} from '#core/sink';
import type { Transaction } from '#core/writer';
import { KeyHistory, type MappedRecord } from '#store/migrating';
import { inTransaction } from '../database.js';
import { idText } from '../ids/check-id.js';
import type { Columns, LegacyChange, Recall, Recollection } from '../legacy/table.js';
import { writeChanges } from '../legacy/writing.js';
import { bridgedTypes, type EntityContext, keysOf } from './context.js';

type Options = NonNullable<EntityContext['definition']['bridge']>;

/** What an event asks of the legacy table. */
interface Wanted extends Pick<LegacyChange, 'version' | 'columns' | 'mayShareVersion'> {
  readonly id: string;
  /** The columns in which it refers to itself, while it has no legacy id. They are null so far. */
  readonly ownColumns?: readonly string[];
}

type Linked = Wanted & LegacyChange;

const UNIQUE_VIOLATION = '23505';
const REFERENCE_WAIT_MS = 100;

/** Writes the new service's snapshots to the legacy table. */
export class Bridge {
  readonly #contracts: ReadonlyMap<string, Contract>;

  constructor(
    private readonly context: EntityContext,
    private readonly options: Options,
  ) {
    const contracts = [context.definition.contract, ...(options.contracts ?? [])];
    this.#contracts = new Map(contracts.map((contract) => [contract.type, contract]));
  }

  get types(): string[] {
    return bridgedTypes(this.context);
  }

  async deliver(events: readonly StoredEvent[], signal?: AbortSignal): Promise<void> {
    const own = events.filter(({ origin }) => origin !== 'import');
    const changes = await inTransaction(this.context.db, async (trx) =>
      this.#link(trx, await this.#read(trx, own)),
    );
    const recall: Recall = (doubts) =>
      inTransaction(this.context.db, (trx) => this.#recall(trx, doubts));
    await this.#write(changes, recall, signal);
  }

  /** Writes a record that was created here, without waiting for a relay. */
  async introduce(record: MappedRecord): Promise<void> {
    await this.deliver(await inTransaction(this.context.db, (trx) => this.#newest(trx, [record])));
  }

  /** Brings the legacy rows up to date. The records are locked, and have their legacy ids. */
  async flush(trx: Transaction, records: readonly MappedRecord[]): Promise<void> {
    if (records.length === 0) return;
    const changes = await this.#link(trx, await this.#read(trx, await this.#newest(trx, records)));
    // The handover that asks for this goes on to adopt a fence that is ahead.
    await this.#write(changes, async (doubts) =>
      (await this.#recall(trx, doubts)).map((one) => ({ ...one, lacksHandover: false })),
    );
  }

  async #recall(trx: Transaction, doubts: Parameters<Recall>[0]): Promise<Recollection[]> {
    const { records, schema, keyPrefix } = this.context;
    const changes = doubts.map(({ change }) => change as Linked);
    const ids = changes.map(({ id }) => id);
    const keys = keysOf(this.context, changes);
    const versions = doubts.map(({ mark }) => mark.version);
    const lacks = await new KeyHistory(trx, schema).lacksVersions(keys, versions, this.types);
    const newest = newestByKey(await this.#newest(trx, changes));
    const known = await records.byId(trx, ids);
    return changes.map(({ id, version }, at) => ({
      isNewest: newest.get(keyPrefix + id)?.keyVersion === version,
      lacksVersion: lacks[at] === true,
      lacksHandover: (known.get(id)?.epoch ?? 0) < (doubts[at]?.mark.epoch ?? 0),
    }));
  }

  #newest(trx: Transaction, records: readonly { id: string }[]): Promise<StoredEvent[]> {
    const keys = keysOf(this.context, records);
    return new KeyHistory(trx, this.context.schema).newestOwn(keys, this.types);
  }

  #read(trx: Transaction, events: readonly StoredEvent[]): Promise<Wanted[]> {
    const wanted = [...newestByKey(events)].map(([key, event]) => ({
      id: this.#idOf(key),
      version: event.keyVersion as string,
      mayShareVersion: event.epoch !== undefined && (event as DueEvent).generation === 0,
      columns: event.tombstone
        ? null
        : this.options.map(readEvent(this.#contractOf(event), event).payload),
    }));
    return this.#translateReferences(trx, wanted);
  }

  /** Puts legacy ids in the columns that refer to other records. */
  async #translateReferences(trx: Transaction, wanted: Wanted[]): Promise<Wanted[]> {
    const { definition, recordsOf } = this.context;
    for (const [column, entity] of Object.entries(definition.references ?? {})) {
      const referred = ({ columns }: Wanted): string | undefined => idText(columns?.[column]);
      const ids = wanted.flatMap((one) => referred(one) ?? []);
      const known = await recordsOf(entity).byId(trx, ids);
      wanted = wanted.map((one) => {
        const id = referred(one);
        if (id === undefined) return one;
        const legacyId = known.get(id)?.legacyId;
        if (legacyId) return { ...one, columns: { ...one.columns, [column]: legacyId } };
        if (entity === definition.name && id === one.id) {
          const ownColumns = [...(one.ownColumns ?? []), column];
          return { ...one, columns: { ...one.columns, [column]: null }, ownColumns };
        }
        throw new RetryLater(
          REFERENCE_WAIT_MS,
          `The column ${quote(column)} refers to the ${entity} ${quote(id)}, which has no legacy id yet. It gets one when its own bridge has written it to the monolith.`,
        );
      });
    }
    return wanted;
  }

  /** A legacy id is committed before its row is written, so that no import takes that row for a new one. */
  async #link(trx: Transaction, wanted: readonly Wanted[]): Promise<Linked[]> {
    const ids = wanted.map(({ id }) => id);
    let known = await this.context.records.byId(trx, ids);
    const unlinked = wanted.filter(({ id, columns }) => columns && !known.get(id)?.legacyId);
    if (unlinked.length > 0) {
      await this.#draw(trx, unlinked);
      known = await this.context.records.byId(trx, ids);
    }
    return wanted.flatMap((change) => {
      const { legacyId, born = false } = known.get(change.id) ?? {};
      if (!legacyId) return [];
      const own = (change.ownColumns ?? []).map((name): [string, string] => [name, legacyId]);
      const columns = change.columns && { ...change.columns, ...Object.fromEntries(own) };
      return [{ ...change, columns, legacyId, born }];
    });
  }

  /** Not for a record that is deleted by now: its tombstone may have passed while it had no legacy id. */
  async #draw(trx: Transaction, wanted: readonly Wanted[]): Promise<void> {
    const { records, legacy, keyPrefix } = this.context;
    const ids = wanted.map(({ id }) => id);
    await records.bear(trx, ids);
    const locked = await records.lock<MappedRecord>(trx, ids);
    const unlinked = locked.filter(({ legacyId }) => legacyId === null);
    const newest = await this.#newest(trx, unlinked);
    const alive = new Set(newest.filter(({ tombstone }) => !tombstone).map(({ key }) => key));

    const drawn: { id: string; legacyId: string }[] = [];
    for (const { id, columns } of wanted.filter((one) => alive.has(keyPrefix + one.id)))
      drawn.push({ id, legacyId: await legacy.reserveId(columns as Columns) });
    await records.link(trx, drawn).catch((cause: unknown) => {
      if (codeOf(cause) !== UNIQUE_VIOLATION) throw cause;
      throw new Refusal(
        `Another ${records.entity} has the legacy id that this new one would get.`,
        { cause },
      );
    });
  }

  async #write(changes: readonly Linked[], recall: Recall, signal?: AbortSignal): Promise<void> {
    if (changes.length === 0) return;
    const { legacy, records } = this.context;
    const verdicts = await writeChanges(legacy, changes, signal, recall);
    const unsure = changes[verdicts.indexOf('lost handover')];
    if (unsure) {
      throw new Refusal(
        `The ${records.entity} ${quote(unsure.legacyId)} was handed over or back after the point that this database was restored or failed over to, so the monolith's row may be newer than this event. Set settled = false on its row of id_map, hand it over again, and repeat the change if it is still wanted.`,
      );
    }
    const stray = changes[verdicts.indexOf('not owned')];
    if (!stray) return;
    throw new Refusal(
      `The ${records.entity} ${quote(stray.legacyId)} was changed here after it had been handed back to the monolith. Call claim() in every transaction that writes it.`,
    );
  }

  #idOf(key: string): string {
    const { keyPrefix } = this.context;
    if (key.startsWith(keyPrefix) && key !== keyPrefix) return key.slice(keyPrefix.length);
    throw new Refusal(
      `The key ${quote(key)} is not ${quote(keyPrefix)} and an id. Check the entity's keyPrefix.`,
    );
  }

  #contractOf({ type }: StoredEvent): Contract {
    const contract = this.#contracts.get(type);
    if (contract) return contract;
    throw new UnknownEvent(
      `The ${quote(type)} event is not a tombstone, and the bridge has no contract for it. Add one to bridge.contracts.`,
    );
  }
}
