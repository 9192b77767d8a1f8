// What is written to a legacy store and when, which is the same for every kind of database.
import { invalidRequest, quote } from '#core';
import { judge, type Mark, moveMark, rejudge } from './marks.js';
import type { LegacyStore, LegacyWrite } from './store.js';
import type { FenceMove, LegacyChange, Recall, Recollection, Written } from './table.js';

const idsOf = (records: readonly { legacyId: string }[]): string[] =>
  records.map(({ legacyId }) => legacyId);

export async function removeFence({ fence, name }: LegacyStore, force: boolean): Promise<void> {
  const away = force ? 0 : await fence.countHandedOver();
  if (away === 0) return fence.remove();
  throw invalidRequest(
    `The new service owns ${away} of the rows in ${quote(name)}, and both sides could write them without the fence. Hand them back, or pass force if the monolith writes no more.`,
  );
}

/**
 * All or none. No epoch goes down, and it returns each as it is now. No record is closed to the
 * monolith while there is a way past the fence.
 */
export async function moveFence(
  store: LegacyStore,
  moves: readonly FenceMove[],
): Promise<number[]> {
  // The way back stays open.
  if (moves.some(({ epoch }) => epoch % 2 === 1)) await store.fence.check();
  let moved: Mark[] = [];
  await store.write(idsOf(moves), (marks) => {
    moved = moves.map((move, index) => moveMark(marks[index] as Mark, move));
    const changed = moved.filter((mark, index) => mark !== marks[index]);
    return Promise.resolve(changed.map((mark) => ({ mark })));
  });
  return moved.map(({ epoch }) => epoch);
}

export async function marksById(
  store: LegacyStore,
  legacyIds: readonly string[],
): Promise<Map<string, Mark>> {
  return new Map((await store.readMarks(legacyIds)).map((mark) => [mark.legacyId, mark]));
}

/**
 * All or none. No two changes share an id. `recall` is asked about those that seem outdated while their
 * marks are locked, so that no other write comes between.
 */
export async function writeChanges(
  store: LegacyStore,
  changes: readonly LegacyChange[],
  signal?: AbortSignal,
  recall?: Recall,
): Promise<Written[]> {
  let verdicts: Written[] = [];
  const decide = async (marks: readonly Mark[]): Promise<LegacyWrite[]> => {
    verdicts = await verdictsOf(changes, marks, recall);
    return changes.flatMap((change, index) =>
      verdicts[index] === 'written' ? writeOf(change, marks[index] as Mark) : [],
    );
  };
  await store.write(idsOf(changes), decide, signal);
  return verdicts;
}

function writeOf({ columns, born, version }: LegacyChange, mark: Mark): LegacyWrite {
  return {
    mark: { ...mark, epoch: Math.max(mark.epoch, Number(born)), version: BigInt(version) },
    columns,
    isNew: born && mark.epoch === 0,
  };
}

async function verdictsOf(
  changes: readonly LegacyChange[],
  marks: readonly Mark[],
  recall: Recall | undefined,
): Promise<Written[]> {
  const cases = changes.map((change, index) => {
    const mark = marks[index] as Mark;
    return { change, mark, verdict: judge(change, mark) };
  });
  const doubts = cases.filter(({ verdict }) => verdict === 'outdated');
  if (recall && doubts.length > 0) {
    const answers = await recall(doubts);
    for (const [index, one] of doubts.entries())
      one.verdict = rejudge(one.change, one.mark, answers[index] as Recollection);
  }
  return cases.map(({ verdict }) => verdict);
}
