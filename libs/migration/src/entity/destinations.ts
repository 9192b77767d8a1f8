import { classify } from '#clients/postgres';
import { codeOf, quote } from '#core';
import type { CommonDestinationOptions } from '#core/config';
import { Outage, Refusal, type Sink, type StoredEvent } from '#core/sink';
import { execute } from '#core/writer';
import type { MappedRecord } from '#store/migrating';
import { inTransaction } from '../database.js';
import { Copier } from '../feed/copier.js';
import { Feed } from '../feed/feed.js';
import { UNLESS_FROZEN } from '../locks.js';
import { RejectedRow } from '../row.js';
import { Arrivals } from './arrivals.js';
import type { Bridge } from './bridge.js';
import type { EntityContext } from './context.js';
import { withoutEchoes } from './echoes.js';

/** An entry for `destinations`, as `Entity.follower()` and `Entity.bridge()` return it. */
export type EntityDestination = CommonDestinationOptions & { sink: Sink };

interface Change {
  readonly legacyId: string;
  /** Whether a bridge has made it, which may be this entity's own. */
  readonly bridged: boolean;
}

const BATCH_SIZE = 200;
const OUT_OF_ORDER =
  /^(E(CONN[A-Z]+|(HOST|NET)(UNREACH|DOWN)|TIMEDOUT|PIPE|NOTFOUND|AI_AGAIN)|invalid_config|schema_mismatch)$/;

// Each event stands for a whole record, so a later one mends whatever an earlier one failed to do.
const SNAPSHOTS = { onFailure: 'continue' } as const;

export function bridgeDestination({ legacy }: EntityContext, bridge: Bridge): EntityDestination {
  const sink = sinkOf(legacy.secrets, (events, { signal }) => bridge.deliver(events, signal));
  return { ...SNAPSHOTS, types: bridge.types, imports: false, sink };
}

/** A captured event only says which row to read again, so a late or repeated one does no harm. */
export function followerDestination(context: EntityContext): EntityDestination {
  const { db, legacy, records } = context;
  const follows = ({ owner }: MappedRecord): boolean => owner !== 'new';

  const sink = sinkOf(legacy.secrets, async (events) => {
    const changes = events.flatMap((event) => changesOf(event, records.entity));
    const written = new Set(
      changes.filter(({ bridged }) => !bridged).map(({ legacyId }) => legacyId),
    );
    await inTransaction(db, async (trx) => {
      await execute(trx, UNLESS_FROZEN);
      const legacyIds = changes.map(({ legacyId }) => legacyId);
      const known = [...(await records.map(trx, legacyIds)).values()];
      const locked = (await records.relock(trx, known.filter(follows))).filter(follows);
      const onlyBridged = locked.filter(({ legacyId }) => !written.has(legacyId));
      const others = new Set(await withoutEchoes(context, trx, onlyBridged));
      const changed = locked.filter((one) => written.has(one.legacyId) || others.has(one));
      await new Arrivals(context).refresh(trx, changed);
    });
  });
  const feed: Sink['feed'] = (relay) => new Copier(context, relay).run();
  return { ...SNAPSHOTS, types: [new Feed(context).type], sink: { ...sink, feed } };
}

/** Another entity's table may have the same name, and so its changes the same type. */
function changesOf({ type, metadataJson }: StoredEvent, own: string): Change[] {
  const { legacyId, bridged, entity = own } = JSON.parse(metadataJson) as Record<string, unknown>;
  if (typeof legacyId === 'string')
    return entity === own ? [{ legacyId, bridged: bridged === true }] : [];
  throw new Refusal(
    `The ${quote(type)} event was not made by a capture. Give the follower only the type that "ferrybox capture list" shows.`,
  );
}

function sinkOf(secrets: Sink['secrets'], write: Sink['write']): Sink {
  return {
    batchSize: BATCH_SIZE,
    secrets,
    write: (events, context) =>
      write(events, context).catch((error: unknown) => {
        if (error instanceof RejectedRow) throw new Refusal(error.message);
        throw isOutage(error)
          ? new Outage((error as Error).message, { cause: error })
          : classify(error);
      }),
  };
}

/** Nothing would work now, whichever record it was about. */
export function isOutage(error: unknown): boolean {
  return (
    (Object(error) as Error).name === 'Outage' ||
    classify(error) instanceof Outage ||
    OUT_OF_ORDER.test(codeOf(error))
  );
}
