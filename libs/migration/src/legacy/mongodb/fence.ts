import type { Document } from 'mongodb';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { briefly } from '../../locks.js';
import { noFence } from '../marks.js';
import type { LegacyFence } from '../store.js';
import { FENCE_ID, hasMarker, IS_HANDED_OVER } from './marks.js';
import { DURABLY, type MongoServer } from './server.js';
import type { Writer } from './writer.js';

const PAGE_SIZE = 200;
const SCAN_TIMEOUT_MS = 60_000;

/** MongoDB has no triggers. The fence is a field that the monolith checks, and a capture that reports when it does not. */
export class MongoFence implements LegacyFence {
  constructor(
    private readonly server: MongoServer,
    private readonly writer: Writer,
  ) {}

  async install(): Promise<void> {
    await this.server.use(async (place) => {
      await place.prepare();
      await place.marks.replaceOne({ _id: FENCE_ID }, {}, { upsert: true, writeConcern: DURABLY });
    });
    await this.#mendFields();
  }

  async remove(): Promise<void> {
    await this.server.use(({ marks }) =>
      marks.deleteOne({ _id: FENCE_ID }, { writeConcern: DURABLY }),
    );
    await this.#mendFields();
  }

  check(): Promise<void> {
    return this.server.use(async (place) => {
      if (!(await hasMarker(place, FENCE_ID))) throw noFence(place.name);
      if (await place.marks.findOne({ _id: { $gt: { capture: '' }, $lt: FENCE_ID } } as Document))
        return;
      throw invalidConfig(
        `${quote(place.name)} has no capture, so nothing would notice a write that comes after a handover. Call addCapture(), and run the follower`,
      );
    });
  }

  countHandedOver(): Promise<number> {
    return this.server.use(({ marks }) => marks.countDocuments(IS_HANDED_OVER), SCAN_TIMEOUT_MS);
  }

  /** A write of a mark as it is gives the document the field, or takes it away. */
  async #mendFields(): Promise<void> {
    for (let after = ''; ;) {
      const filter: Document = { _id: { $gt: after }, ...IS_HANDED_OVER };
      const page = await this.server.use(
        ({ marks }) =>
          marks
            .find<{ _id: string }>(filter, {
              projection: { _id: 1 },
              sort: { _id: 1 },
              limit: PAGE_SIZE,
            })
            .toArray(),
        SCAN_TIMEOUT_MS,
      );
      const legacyIds = page.map(({ _id }) => _id);
      if (legacyIds.length === 0) return;
      await briefly(this.server.name, () =>
        this.writer.write(legacyIds, (marks) => Promise.resolve(marks.map((mark) => ({ mark })))),
      );
      after = legacyIds.at(-1) as string;
    }
  }
}
