import { isDeepStrictEqual } from 'node:util';
import type { Described } from './describe.js';
import { findLosses } from './narrowing.js';

export interface Change {
  readonly type: string;
  /** Events that were stored under the snapshot's contract may not be read whole under today's. */
  readonly breaking: boolean;
  readonly message: string;
}

type Contracts = ReadonlyMap<string, Described>;

export function compare(snapshot: Contracts, today: Contracts): Change[] {
  return [...new Set([...snapshot.keys(), ...today.keys()])].flatMap((type): Change[] => {
    const [before, now] = [snapshot.get(type), today.get(type)];
    const breaks = before ? breaksOf(before, now) : [];
    if (breaks.length > 0) return breaks.map((message) => ({ type, breaking: true, message }));
    if (!now || isDeepStrictEqual(before, now)) return [];
    return [{ type, breaking: false, message: harmlessChange(before, now) }];
  });
}

function breaksOf(before: Described, now: Described | undefined): string[] {
  if (!now) return ['Its contract is gone, so nothing reads its stored events. Put it back.'];
  const { version, oldest } = now;
  if (version < before.version)
    return [`Its version went down from ${before.version} to ${version}. Put it back.`];
  if (oldest > before.oldest) {
    const remedy = `Add upgrade: { ${oldest - 1}: (old) => ... }.`;
    return [`Version ${version} cannot read version ${oldest - 1}. ${remedy}`];
  }
  if (version > before.version) return [];
  const remedy = `Undo that, or raise version to ${version + 1} and add an upgrade from ${version}.`;
  const losses = findLosses(before.schema, now.schema);
  return losses.map(({ field, problem }) => `${field} ${problem}. ${remedy}`);
}

function harmlessChange(before: Described | undefined, now: Described): string {
  if (!before) return 'It is new.';
  if (now.version > before.version)
    return `Version ${now.version} has an upgrade from ${before.version}.`;
  const gains = findLosses(now.schema, before.schema);
  const refused = gains.find(({ problem }) => problem !== 'was removed');
  return refused
    ? `${refused.field} now accepts more values, which an older process would refuse. Deploy the readers before the writers.`
    : 'It has changed, and can still read all earlier events.';
}
