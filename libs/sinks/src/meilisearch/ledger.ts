import { createHash } from 'node:crypto';
import type { EnqueuedTask, Meilisearch } from 'meilisearch';
import { OWN_INDEX } from '../index-marks.js';
import { type Api, NO_DOCUMENT, NO_INDEX } from './api.js';

/** The version of a key that the index has, or that a call means to give it. */
export interface Version {
  /** The id of the key's document. */
  readonly of: string;
  readonly keyVersion: string;
  readonly epoch: number;
  readonly outboxId: string;
  /** Tells apart the payloads that two rules make of one version. Empty for a tombstone. */
  readonly digest: string;
}

export interface Entry {
  readonly id: string;
}

type Filed = Entry & Readonly<Record<string, unknown>>;

// Longer answers often took 40 ms more, as the server waits for an ACK in between.
const FETCHED_AT_ONCE = 125;
const ALL = 1_000_000;
const NOT_SET_UP = ['invalid_document_filter', ...NO_INDEX];
const SETTINGS = { filterableAttributes: ['slot', 'kind'], searchableAttributes: ['kind'] };

export function entryId(name: string): string {
  return createHash('sha256').update(name).digest('hex').slice(0, 32);
}

/** What a version is fetched by. With a filter on the id itself, each task of the ledger took three times as long. */
const slotOf = (entry: string): number => parseInt(entry.slice(0, 12), 16);

/** The index `<index>_ferrybox`: each key's version, the marks, and the calls that are under way. */
export class Ledger {
  readonly name: string;
  readonly #pending = new Map<string, Filed>();

  constructor(
    readonly api: Api,
    /** The index that users search. */
    readonly index: string,
    /** Whether it sets the ledger up, if that is needed to read it. */
    private readonly writes = false,
  ) {
    this.name = index + OWN_INDEX;
  }

  async get<Found extends object>(id: string, fields?: string[]): Promise<Found | undefined> {
    const found = await this.api.askUnless(NO_DOCUMENT, (client) =>
      client.index(this.name).getDocument(id, { fields }),
    );
    return found as Found | undefined;
  }

  async find<Found extends object>(filter: string, fields: string[]): Promise<Found[]> {
    const fetch = (client: Meilisearch): Promise<{ results: object[] }> =>
      client.index(this.name).getDocuments<Filed>({ filter, fields, limit: ALL });
    const found = await this.api.askUnless(NOT_SET_UP, fetch);
    if (found || !this.writes) return (found?.results ?? []) as Found[];
    await this.api.run((client) => client.index(this.name).updateSettings(SETTINGS));
    return (await this.api.ask(fetch)).results as Found[];
  }

  /** By the id of each key's document. */
  async versions(ids: readonly string[]): Promise<Map<string, Version>> {
    const byEntry = new Map(ids.map((id) => [entryId(id), id]));
    const entries = [...byEntry.keys()];
    const fetches: Promise<(Entry & { version?: unknown })[]>[] = [];
    for (let from = 0; from < entries.length; from += FETCHED_AT_ONCE) {
      const some = JSON.stringify(entries.slice(from, from + FETCHED_AT_ONCE).map(slotOf));
      fetches.push(this.find(`slot IN ${some}`, ['id', 'version']));
    }
    const versions = new Map<string, Version>();
    for (const { id, version } of (await Promise.all(fetches)).flat()) {
      const [, keyVersion, epoch, outboxId, digest = ''] =
        /^(\d+) (\d+) (\S+) (\w*)$/.exec(String(version)) ?? [];
      const of = byEntry.get(id);
      if (of && keyVersion && outboxId)
        versions.set(of, { of, keyVersion, epoch: Number(epoch), outboxId, digest });
    }
    return versions;
  }

  /** It is written with the next `flush()`. */
  record({ of, keyVersion, epoch, outboxId, digest }: Version): void {
    const version = `${keyVersion} ${epoch} ${outboxId} ${digest}`;
    const id = entryId(of);
    this.note({ id, slot: slotOf(id), version });
  }

  note(entry: Filed): void {
    this.#pending.set(entry.id, entry);
  }

  get hasNotes(): boolean {
    return this.#pending.size > 0;
  }

  /** Writes what was noted, all or none. */
  async flush(): Promise<void> {
    if (this.hasNotes) await this.put([...this.#pending.values()]);
    this.#pending.clear();
  }

  /** Gives the number of its task, as `amend()` does. */
  put(entries: Filed[]): Promise<number> {
    return this.api.run((client) =>
      client.index(this.name).addDocuments(entries, { primaryKey: 'id' }),
    );
  }

  amend(entry: Filed): Promise<number> {
    return this.api.run((client) =>
      client.index(this.name).updateDocuments([entry], { primaryKey: 'id' }),
    );
  }

  /** Later tasks of the ledger come after it, so nobody has to wait for this one. */
  remove(ids: string[]): Promise<number> {
    const request = (client: Meilisearch): Promise<EnqueuedTask> =>
      client.index(this.name).deleteDocuments(ids);
    return this.api.enqueue(request);
  }
}
