import { createHash } from 'node:crypto';
import { quote } from '#core';
import { type Keeps, Outage } from '#core/sink';
import { type Api, NO_INDEX } from './api.js';

export interface Place {
  /** The alias that users search. */
  readonly index: string;
  readonly mode: Keeps;
  readonly build: number;
  readonly standby: boolean;
}

interface Description {
  readonly aliases?: Record<string, { readonly filter?: object }>;
  readonly mappings?: {
    readonly _source?: { readonly enabled?: boolean };
    readonly dynamic_templates?: unknown;
    readonly dynamic_date_formats?: unknown;
    readonly properties?: Record<string, { readonly type?: string }>;
  };
  readonly settings: {
    readonly index: {
      readonly uuid: string;
      readonly number_of_shards: string;
      readonly history?: { readonly uuid: string };
      readonly translog?: { readonly durability?: string };
    };
  };
}

const [KEYWORD, LONG, DATE] = [{ type: 'keyword' }, { type: 'long' }, { type: 'date' }];
const COMMON = { key: KEYWORD, origin: KEYWORD, key_version: LONG, tombstone: { type: 'boolean' } };
const FIELDS: Record<Keeps, Record<string, object>> = {
  mirror: { ...COMMON, epoch: LONG, outbox_id: KEYWORD, payload: { type: 'object' } },
  log: {
    ...COMMON,
    seq: LONG,
    type: KEYWORD,
    schema_version: LONG,
    occurred_at: DATE,
    recorded_at: DATE,
    payload: { type: 'object' },
    metadata: { type: 'object', enabled: false },
  },
};

// By itself the server takes a first price of 10 for a whole number, and then indexes 10.5 as 10.
const NUMBERS = ['long', 'double'].map((type) => ({
  [`ferrybox_${type}`]: { match_mapping_type: type, mapping: { type: 'double' } },
}));

// It also takes a first note of "2024-05" for a date, and then rejects every other text in that field.
const TIMESTAMPS = ['strict_date_time', 'strict_date_time_no_millis'];
// Or the field, and each search of it, would take only the format of its first value.
const DATES = {
  ferrybox_date: {
    match_mapping_type: 'date',
    mapping: { type: 'date', format: 'strict_date_optional_time||epoch_millis' },
  },
};

export const NOT_DELETED = { bool: { must_not: { term: { tombstone: true } } } };

const DESCRIBED = [
  'aliases',
  'settings.index',
  'mappings._source',
  'mappings.dynamic_templates',
  'mappings.dynamic_date_formats',
  'mappings.properties.*.type',
  'mappings.properties.*.enabled',
  'mappings.properties.*.dynamic',
].map((path) => `*.${path}`);

/** The index of one build and its aliases, as one call finds them. */
export class Layout {
  readonly name: string;
  #described: Promise<Description | undefined> | undefined;

  constructor(
    readonly api: Api,
    readonly place: Place,
  ) {
    this.name = `${place.index}_${place.mode}_${place.build}`;
  }

  /** A restore over a closed index keeps its UUID, and gives it a new history. */
  async identity(): Promise<string | null> {
    const found = await this.#describe();
    return found ? identityOf(found) : null;
  }

  async shards(): Promise<number> {
    return Number((await this.#describe())?.settings.index.number_of_shards ?? 0);
  }

  /** Makes what is missing. Gives the alias to write to, which ends with this very index. */
  async prepare(): Promise<string> {
    let found = await this.#describe();
    if (!found) {
      this.#refuseToLeave(await this.#others());
      await this.api.json('PUT', this.name, { unless: ['resource_already_exists_exception'] });
      this.#described = undefined;
      found = await this.#describe();
      if (!found)
        throw new Outage(
          `The index ${quote(this.name)} was deleted while the sink was creating it. Check what else deletes indexes`,
        );
    }
    this.#check(found);

    const prefix = `${this.name}_write_`;
    const alias = prefix + createHash('sha256').update(identityOf(found)).digest('hex').slice(0, 8);
    if (!found.aliases?.[alias]) {
      await this.#map(found);
      // So that a search with a wildcard finds each document once, through the alias and its filter.
      await this.api.json('PUT', `${this.name}/_settings`, { body: { 'index.hidden': true } });
      const stale = Object.keys(found.aliases ?? {}).filter((one) => one.startsWith(prefix));
      await this.#change([
        ...stale.map((one) => ({ remove: { index: this.name, alias: one } })),
        { add: { index: this.name, alias, is_hidden: true } },
      ]);
    }
    await this.show();
    return alias;
  }

  /** Points the alias that users search at this index, in one step. */
  async show(): Promise<void> {
    const { index: alias, mode, standby } = this.place;
    const found = await this.#describe();
    if (standby || !found) return;
    const shown = found.aliases?.[alias];
    // A restore gives the alias to an old build too, and searches would then find what that has kept.
    const others = await this.#others();
    if (others.length === 0 && shown && (mode === 'log' || shown.filter)) return;

    if (others.length > 0) {
      await this.refresh();
      const body = mode === 'mirror' ? { query: NOT_DELETED } : {};
      const counted = await this.api.json<{ count: number }>('POST', `${this.name}/_count`, {
        body,
      });
      if (counted?.count === 0) this.#refuseToLeave(others);
    }
    await this.#change([
      ...others.map((index) => ({ remove: { index, alias } })),
      { add: { index: this.name, alias, ...(mode === 'mirror' && { filter: NOT_DELETED }) } },
    ]);
  }

  /** Lets a search see all that was confirmed. */
  async refresh(): Promise<void> {
    const path = `${this.name}/_refresh`;
    const done = await this.api.json<{ _shards: { failed: number } }>('POST', path, {
      unless: NO_INDEX,
    });
    if (done?._shards.failed)
      throw new Outage(
        `A shard of ${quote(this.name)} did not refresh. Check the cluster's health`,
      );
  }

  /** Gives the other indexes that have the alias. */
  async #others(): Promise<string[]> {
    const { index, standby } = this.place;
    if (standby) return [];
    const found = await this.api.json<object>('GET', index, {
      query: { filter_path: '*.settings.index.uuid' },
      unless: NO_INDEX,
    });
    const others = Object.keys(found ?? {}).filter((name) => name !== this.name);
    if (others.includes(index)) {
      throw new Outage(
        `${quote(index)} is an index, and the sink needs that name for an alias of ${quote(this.name)}. Delete it, or choose another name. To keep it searchable until the new one is full, set "standby".`,
      );
    }
    return others;
  }

  /** For an index that is empty. */
  #refuseToLeave([other]: readonly string[]): void {
    if (other !== undefined) {
      throw new Outage(
        `The alias ${quote(this.place.index)} leads to ${quote(other)}, and ${quote(this.name)} is empty, so searches would find nothing. Fill it first, with "standby": true, or delete the other index.`,
      );
    }
  }

  #check({ settings, mappings }: Description): void {
    const refuse = (problem: string): Error =>
      new Outage(`The index ${quote(this.name)} ${problem}`);
    if (settings.index.translog?.durability?.toLowerCase() === 'async')
      throw refuse('can lose what it has confirmed. Set index.translog.durability to "request".');
    if (mappings?._source?.enabled === false)
      throw refuse('keeps no _source, which the sink has to read. Create it with one.');
    for (const [field, { type }] of Object.entries(COMMON)) {
      if ((mappings?.properties?.[field]?.type ?? type) === type) continue;
      throw refuse(`must have ${quote(field)} as a ${type}. Create it without that field.`);
    }
  }

  /** Adds the fields that the user, or a template, has not mapped. */
  async #map({ mappings }: Description): Promise<void> {
    const missing = Object.entries(FIELDS[this.place.mode]).filter(
      ([field]) => !mappings?.properties?.[field],
    );
    await this.api.json('PUT', `${this.name}/_mapping`, {
      body: {
        properties: Object.fromEntries(missing),
        ...(!mappings?.dynamic_templates && {
          dynamic_templates: mappings?.dynamic_date_formats ? NUMBERS : [...NUMBERS, DATES],
          dynamic_date_formats: mappings?.dynamic_date_formats ?? TIMESTAMPS,
        }),
      },
    });
  }

  async #change(actions: readonly object[]): Promise<void> {
    await this.api.json('POST', '_aliases', { body: { actions } });
  }

  #describe(): Promise<Description | undefined> {
    const request = { query: { filter_path: DESCRIBED.join() }, unless: NO_INDEX };
    return (this.#described ??= this.api
      .json<Record<string, Description>>('GET', this.name, request)
      .then((found) => {
        if (!found || found[this.name]) return found?.[this.name];
        throw new Outage(`${quote(this.name)} must be an index, and is an alias. Remove that.`);
      }));
  }
}

function identityOf({ settings: { index } }: Description): string {
  return `${index.uuid} ${index.history?.uuid ?? ''}`;
}
