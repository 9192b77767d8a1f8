import { isMissingTable, type Session } from '#clients/mysql';
import type { StoredEvent, WriteContext } from '#core/sink';
import { apply } from './apply.js';
import { fitTogether } from './fit.js';
import type { MarkTable } from './marks.js';
import type { MirrorKeys } from './mirror-keys.js';
import type { Plan, Store } from './store.js';
import { LacksEpochs } from './versions.js';

/** A destination's tables. */
export interface Target {
  readonly store: Store;
  readonly marks: (session: Session, context: WriteContext) => MarkTable;
  /** For a mirror. */
  readonly foreignKeys?: MirrorKeys | undefined;
}

export interface Batch {
  readonly target: Target;
  readonly events: readonly StoredEvent[];
  readonly context: WriteContext;
}

// A table that is missing, and a column.
const MENDINGS = 2;

export function writeAlone(session: Session, batch: Batch): Promise<void> {
  const { foreignKeys } = batch.target;
  return write(session, [batch], async (plans) => {
    for (const plan of plans)
      await apply(plan, await foreignKeys?.recent(session, plan.gone.length > 0));
  });
}

export function writeTogether(session: Session, batches: readonly Batch[]): Promise<void> {
  return write(session, batches, (plans) => fitTogether(session, plans));
}

async function write(
  session: Session,
  batches: readonly Batch[],
  carryOut: (plans: readonly Plan[]) => Promise<void>,
): Promise<void> {
  const timeoutMs = Math.max(...batches.map(({ context }) => context.timeoutMs));
  for (let mended = 0; ; mended++) {
    const plans: Plan[] = [];
    const counts = new Map<Batch, number>();
    // Each batch's mark is checked before all the work, and counted after it.
    const from = async (at: number): Promise<void> => {
      const batch = batches[at];
      if (!batch) return carryOut(plans);
      const { target, events, context } = batch;
      const work = async (): Promise<boolean> => {
        const plan = await target.store.plan(session, events, context.outboxId);
        plans.push(plan);
        await from(at + 1);
        return plan.rows.length > 0;
      };
      const [marks, isMirror] = [target.marks(session, context), target.foreignKeys];
      if (context.stamp) counts.set(batch, await marks.around(context.stamp, work));
      else if (isMirror && events.every(({ tombstone }) => tombstone))
        await marks.aroundRemoval(work);
      else await work();
    };

    try {
      await session.transaction(timeoutMs, () => from(0));
      for (const [{ context }, count] of counts) context.stamp?.counted(count);
      return;
    } catch (error) {
      const isMissing = isMissingTable(error);
      if (mended === MENDINGS || !(isMissing || error instanceof LacksEpochs)) throw error;
      for (const { store } of batches.map(({ target }) => target)) {
        await session.transaction(timeoutMs, async () =>
          isMissing ? store.create(session) : store.versions?.addEpochs(session),
        );
      }
    }
  }
}
