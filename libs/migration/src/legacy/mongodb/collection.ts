import { MONGODB_URL, mongodbSecrets, withClients } from '#clients';
import { bareUrl, type DatabaseUrl, resolveSetting } from '#core/config';
import { ID_RULE, idText } from '../../ids/check-id.js';
import type { Source } from '../../import/source.js';
import { RejectedRow, type TextRow } from '../../row.js';
import type { Mark } from '../marks.js';
import { fingerprintOf } from '../sql-source.js';
import type { LegacyCapture, LegacyFence, LegacyStore } from '../store.js';
import type { Columns } from '../table.js';
import type { CollectionOptions } from './options.js';
import type { Parts } from './parts.js';

/** One collection of the monolith. It loads the driver and connects when it is first used. */
export class LegacyCollection implements LegacyStore {
  readonly fence: LegacyFence = {
    install: async () => (await this.#open()).fence.install(),
    remove: async () => (await this.#open()).fence.remove(),
    check: async () => (await this.#open()).fence.check(),
    countHandedOver: async () => (await this.#open()).fence.countHandedOver(),
  };

  readonly capture = async (id: string): Promise<LegacyCapture> => (await this.#open()).capture(id);

  #parts: Promise<Parts> | undefined;

  constructor(
    private readonly options: CollectionOptions,
    private readonly references: readonly string[],
  ) {}

  get name(): string {
    return this.options.collection;
  }

  get secrets(): readonly string[] {
    const url = bareUrl(this.options.url);
    return mongodbSecrets(typeof url === 'string' ? url : (process.env[url.env] ?? ''));
  }

  get source(): Source<TextRow> {
    const { database, collection } = this.options;
    const open = (): Promise<Parts> => this.#open();
    return {
      live: true,
      fingerprint: fingerprintOf(this.#address, [database, collection]),
      async *pages(size, after) {
        yield* (await open()).reader.pages(size, after);
      },
    };
  }

  idOf(row: TextRow): string {
    const id = idText(row._id);
    if (id) return id;
    throw new RejectedRow(`The key must be ${ID_RULE}.`, { column: '_id' });
  }

  async read(legacyIds: readonly string[]): Promise<Map<string, TextRow>> {
    return (await this.#open()).reader.read(legacyIds);
  }

  async reserveId(columns: Columns): Promise<string> {
    return (await this.#open()).writer.reserveId(columns);
  }

  async readMarks(legacyIds: readonly string[]): Promise<Mark[]> {
    return (await this.#open()).writer.readMarks(legacyIds);
  }

  async write(...call: Parameters<LegacyStore['write']>): Promise<void> {
    await (await this.#open()).writer.write(...call);
  }

  async close(): Promise<void> {
    await this.#parts?.then(({ server }) => server.close()).catch(() => undefined);
  }

  get #address(): DatabaseUrl {
    return resolveSetting(this.options.url, MONGODB_URL, ['legacy', 'url']);
  }

  #open(): Promise<Parts> {
    const address = this.#address;
    return (this.#parts ??= withClients(
      'mongodb',
      'Reading MongoDB',
      () => import('./parts.js'),
    ).then(({ partsFor }) => partsFor(address, this.options, this.references)));
  }
}
