import type { WriteContext } from '#core/sink';
import {
  type MarkedIndex,
  markName,
  type Shelved,
  type StoredMark,
  type Survey,
} from '../index-marks.js';
import { NO_INDEX } from './api.js';
import { entryId, type Ledger } from './ledger.js';

const EMPTIED = 'emptied';

/** Every mark that counts on the index's documents is damaged from then on. */
export function noteEmptied(ledger: Ledger, emptied: string): void {
  ledger.note({ id: EMPTIED, emptied });
}

/** A mark in the ledger. Only a call whose turn it is saves one, along with the versions of its batch. */
export class LedgerMark implements MarkedIndex<Shelved> {
  readonly #id: string;

  constructor(
    private readonly ledger: Ledger,
    context: WriteContext,
  ) {
    this.#id = `mark-${entryId(markName(context))}`;
  }

  /** When the index was made. That goes with its documents in a swap. */
  async identity(): Promise<string | null> {
    const { api, index } = this.ledger;
    return (
      (await api.askUnless(NO_INDEX, (client) => client.getRawIndex(index)))?.createdAt ?? null
    );
  }

  async survey(witnesses: readonly string[]): Promise<Survey> {
    const { api, index } = this.ledger;
    const page = await api.askUnless(NO_INDEX, (client) =>
      client.index<{ id?: string | number }>(index).getDocuments({ limit: 1, fields: ['id'] }),
    );
    const [any] = page?.results ?? [];
    if (any) return { live: String(any.id), lost: false };
    const versions = await this.ledger.versions(witnesses);
    return { live: null, lost: witnesses.some((id) => versions.get(id)?.digest !== '') };
  }

  async load(): Promise<Shelved> {
    const [stored, shared] = await Promise.all([
      this.ledger.get<{ mark: StoredMark }>(this.#id),
      this.ledger.get<{ emptied: string }>(EMPTIED),
    ]);
    return { mark: stored?.mark, emptied: shared?.emptied ?? '' };
  }

  save(mark: StoredMark): Promise<boolean> {
    this.ledger.note({ id: this.#id, mark });
    return Promise.resolve(true);
  }

  setEmptied(emptied: string): Promise<void> {
    noteEmptied(this.ledger, emptied);
    return Promise.resolve();
  }
}
