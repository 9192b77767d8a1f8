import type { DatabaseUrl } from '#core/config';
import type { LegacyCapture, LegacyFence } from '../store.js';
import { MongoCapture } from './capture.js';
import { MongoFence } from './fence.js';
import { FieldTypes } from './field-types.js';
import type { CollectionOptions } from './options.js';
import { Reader } from './reader.js';
import { MongoServer } from './server.js';
import { Writer } from './writer.js';

/** All that needs the driver. */
export interface Parts {
  readonly server: MongoServer;
  readonly reader: Reader;
  readonly writer: Writer;
  readonly fence: LegacyFence;
  capture(id: string): LegacyCapture;
}

export function partsFor(
  address: DatabaseUrl,
  options: CollectionOptions,
  references: readonly string[],
): Parts {
  const server = new MongoServer(address, options);
  const writer = new Writer(server, new FieldTypes(options.types ?? {}, references));
  return {
    server,
    reader: new Reader(server),
    writer,
    fence: new MongoFence(server, writer),
    capture: (id) => new MongoCapture(server, id),
  };
}
