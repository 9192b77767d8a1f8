import type { Difference, RowPage, StoredEvent } from '#core/sink';
import { inMirror, type Mirrored } from '../differences.js';
import { epochOf, hasView, snapshotOf, versionsOf } from './mirror.js';
import { findStored, readPage, type Stored, textOf } from './reading.js';
import type { Target } from './write.js';

export async function compareMirror(
  view: Target,
  events: readonly StoredEvent[],
  outboxId: string,
): Promise<Difference[]> {
  const versions = versionsOf(view);
  const isShown = await hasView(view, versions.collection);
  const stored = await findStored(versions, events, {
    idOf: ({ key }) => key ?? '',
    documentOf: (event) => snapshotOf(event, outboxId),
    spare: 'epoch',
  });
  return events.flatMap((event, at) => {
    const found = mirrored(event, outboxId, stored[at]);
    // Without the view, users find no row.
    return inMirror(
      event,
      outboxId,
      isShown || event.tombstone ? found : { ...found, differing: undefined },
    );
  });
}

function mirrored(
  event: StoredEvent,
  outboxId: string,
  stored: Stored | null | undefined,
): Mirrored {
  if (stored === undefined) return { differing: undefined, recorded: undefined };
  if (stored === null) {
    const recorded = { keyVersion: event.keyVersion ?? '0', epoch: 0, outboxId };
    return { differing: event.tombstone ? undefined : [], recorded };
  }
  const { tombstone, payload, key_version, outbox_id } = stored.document as Record<string, unknown>;
  const isRow = tombstone === false || (event.tombstone && payload !== undefined);
  const hasVersion = typeof key_version === 'bigint' || typeof key_version === 'number';
  return {
    differing: isRow ? stored.differing : undefined,
    recorded: hasVersion
      ? {
          keyVersion: String(key_version),
          epoch: epochOf(stored.document),
          outboxId: textOf(outbox_id) ?? outboxId,
        }
      : undefined,
  };
}

export async function listMirror(view: Target, after: string | null): Promise<RowPage> {
  const { documents, next } = await readPage(versionsOf(view), after, {
    key_version: 1,
    tombstone: 1,
  });
  const rows = documents
    .filter(({ tombstone }) => tombstone !== true)
    .map(({ _id, key_version }) =>
      typeof _id === 'string'
        ? { key: _id, keyVersion: textOf(key_version) }
        : { id: textOf(_id) ?? 'null', key: null, keyVersion: null },
    );
  return { rows, next };
}
