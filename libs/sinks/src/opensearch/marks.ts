import { quote } from '#core';
import { Unmarkable, type WriteContext } from '#core/sink';
import {
  type MarkedIndex,
  markName,
  OWN_INDEX,
  type Shelved,
  type StoredMark,
  type Survey,
} from '../index-marks.js';
import { CONFLICT, Forbidden } from './classify.js';
import { type Layout, NOT_DELETED } from './layout.js';
import { type Found, getFields, search } from './reading.js';

interface Loaded extends Shelved {
  readonly found: Found<unknown> | undefined;
}

/** The marks of all builds and destinations of an alias are documents of `<index>_ferrybox`. */
export class MarkIndex implements MarkedIndex<Loaded> {
  readonly #name: string;
  readonly #id: string;
  #isMade = false;

  constructor(
    private readonly layout: Layout,
    context: WriteContext,
  ) {
    this.#name = layout.place.index + OWN_INDEX;
    this.#id = `${layout.name}/${markName(context)}`;
  }

  identity(): Promise<string | null> {
    return this.layout.identity();
  }

  /** A search needs a refresh first, which costs too much for each batch. A witness mostly spares it. */
  async survey(witnesses: readonly string[]): Promise<Survey> {
    const { api, name, place } = this.layout;
    const found = await getFields<{ tombstone?: unknown }>(api, name, witnesses, 'tombstone');
    const isLog = place.mode === 'log';
    const witness = found.find((one) => one && (isLog || one._source?.tombstone !== true));
    if (witness) return { live: witness._id, lost: false };

    await this.layout.refresh();
    const query = isLog ? { match_all: {} } : NOT_DELETED;
    const [any] = await search(this.layout, { query, size: 1, _source: false });
    return { live: any?._id ?? null, lost: !any && found.includes(undefined) };
  }

  async load(): Promise<Loaded> {
    const { api, name } = this.layout;
    const ids = [this.#id, name];
    const [found, shared] = await getFields<StoredMark & { emptied: string }>(
      api,
      this.#name,
      ids,
    ).catch(this.#unmarkable);
    this.#isMade = found !== undefined;
    return { found, mark: found?._source, emptied: shared?._source?.emptied ?? '' };
  }

  async save(mark: StoredMark, { found }: Loaded): Promise<boolean> {
    const query: Record<string, string | number> = found
      ? { if_seq_no: found._seq_no, if_primary_term: found._primary_term }
      : { op_type: 'create' };
    return (await this.#put(this.#id, mark, query).catch(this.#unmarkable)) !== undefined;
  }

  async setEmptied(emptied: string): Promise<void> {
    await this.#put(this.layout.name, { emptied }, {}).catch(this.#unmarkable);
  }

  async #put(id: string, body: object, query: Record<string, string | number>): Promise<unknown> {
    const { api } = this.layout;
    if (!this.#isMade) {
      const settings = { hidden: true, number_of_shards: 1, auto_expand_replicas: '0-1' };
      const made = await api.json('PUT', this.#name, {
        body: { settings, mappings: { dynamic: false } },
        unless: ['resource_already_exists_exception'],
      });
      // A write that met a dropped index has made it anew, for all to see.
      if (!made) await api.json('PUT', `${this.#name}/_settings`, { body: { hidden: true } });
      this.#isMade = true;
    }
    return api.json('PUT', `${this.#name}/_doc/${encodeURIComponent(id)}`, {
      query: { ...query, pipeline: '_none' },
      body,
      unless: [CONFLICT],
    });
  }

  readonly #unmarkable = (error: unknown): never => {
    if (!(error instanceof Forbidden)) throw error;
    throw new Unmarkable(
      `The destination's user lacks rights on Ferrybox's bookkeeping index ${quote(this.#name)}. Give it the same rights there as on ${quote(this.layout.name)}.`,
    );
  };
}
