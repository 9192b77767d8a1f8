// A call that died, or gave up, may have written documents and not their versions. Its request may even
// be on its way still. So what it meant to write is kept for a while, as a ghost, and compared with
// the index whenever that has had a task which no living call accounts for.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { isNewer } from '#core/sink';
import { readDocuments, versionIn } from './documents.js';
import type { Entry, Ledger, Version } from './ledger.js';
import { noteEmptied } from './marks.js';

const WATCH = 'watch';
const HAUNTS_MS = 3_600_000;

export interface Ghost extends Entry {
  readonly until: number;
  /** It was buried in this turn, so nothing has been written after it. */
  readonly isLast?: boolean;
}

/** The index's newest task when the ghosts were last compared, and those of the call that did so. */
interface Watch {
  readonly after: number | null;
  readonly own: readonly number[];
}

/** Every call stores these, so they are short: its outbox, and then a line for each key. */
export function formatIntents(intents: readonly Version[]): string {
  const lines = intents.map((one) => [one.of, one.keyVersion, one.epoch, one.digest].join(' '));
  return [intents[0]?.outboxId, ...lines].join('\n');
}

function parseIntents(text: string): Version[] {
  const [outboxId = '', ...lines] = text.split('\n');
  return lines.map((line) => {
    const [of = '', keyVersion = '0', epoch, digest = ''] = line.split(' ');
    return { of, keyVersion, epoch: Number(epoch), outboxId, digest };
  });
}

/** Takes a dead call's place. Unless it `mayStillWrite`, it is compared only once. */
export async function bury(ledger: Ledger, id: string, mayStillWrite: boolean): Promise<Ghost[]> {
  const { intents } = (await ledger.get<{ intents?: string }>(id)) ?? {};
  if (!intents) return [];
  const ghost = { id: `ghost-${id}`, until: mayStillWrite ? Date.now() + HAUNTS_MS : 0 };
  await ledger.put([{ ...ghost, kind: 'ghost', intents }]);
  return [{ ...ghost, isLast: true }];
}

export async function lookForStrangers(
  ledger: Ledger,
): Promise<{ newest: number | null; found: boolean }> {
  const watch = await ledger.get<Watch>(WATCH);
  const own = watch?.own ?? [];
  const { results } = await ledger.api.ask((client) =>
    client.tasks.getTasks({
      indexUids: [ledger.index],
      types: ['documentAdditionOrUpdate', 'documentDeletion'],
      limit: own.length + 1,
    }),
  );
  const other = results.find(({ uid }) => !own.includes(uid))?.uid ?? null;
  return { newest: results[0]?.uid ?? null, found: other !== watch?.after };
}

/** For the call whose turn it is. `own` is to get the numbers of its tasks. */
export async function settle(
  ledger: Ledger,
  ghosts: readonly Ghost[],
  own: readonly number[],
): Promise<void> {
  const { newest, found } = await lookForStrangers(ledger);
  const over = ghosts.filter(({ until }) => until < Date.now()).map(({ id }) => id);
  if (found) {
    // An index takes its tasks in order, so none of the earlier ones is left after this.
    if (newest !== null) await ledger.api.endOf(newest);
    for (const ghost of ghosts) if (await compare(ledger, ghost)) over.push(ghost.id);
  }
  if (over.length > 0) await ledger.remove(over);
  ledger.note({ id: WATCH, after: newest, own });
}

/** Records what the ghost has written. Returns whether that replaced something newer. */
async function compare(ledger: Ledger, { id, isLast }: Ghost): Promise<boolean> {
  const ghost = await ledger.get<{ intents: string }>(id);
  const all = parseIntents(ghost?.intents ?? '');
  const versions = await ledger.versions(all.map(({ of }) => of));
  // Each document costs a request, and most of an old ghost's events have been sent again since.
  const intents = all.filter((intent) => !isDeepStrictEqual(intent, versions.get(intent.of)));
  const ids = intents.map(({ of }) => of);
  const documents = await readDocuments(ledger.api, ledger.index, ids);
  let overtaken = false;

  for (const [at, intent] of intents.entries()) {
    const [document, known] = [documents[at], versions.get(intent.of)];
    const found = document === undefined ? undefined : versionIn(document);
    if (found?.keyVersion !== (intent.digest ? intent.keyVersion : undefined)) continue;
    if (known && known.outboxId !== intent.outboxId) continue;
    const isSameVersion = known && !isNewer(known, intent) && !isNewer(intent, known);
    // The index still has what was recorded.
    if (isSameVersion && found?.digest === known.digest) continue;
    // An erasure, or a new rule, changes an event and keeps its version. Of those two, the later call is right.
    if (!known || isNewer(intent, known) || (isLast && isSameVersion)) ledger.record(intent);
    else if (known.digest || intent.digest) overtaken = true;
  }
  // Only the outbox has the newer events, so the marks ask for a refill.
  if (overtaken) noteEmptied(ledger, randomUUID());
  await ledger.flush();
  return overtaken;
}
