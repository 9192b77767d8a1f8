import { type History, readHistory } from '#store/verifying';
import type { Context } from '../context.js';

/** Which of its key's events has this version, counting from 1. */
export function ordinalOf({ lifts }: History, version: string): bigint {
  return BigInt(version) - BigInt(lifts.findLast((lift) => BigInt(lift) < BigInt(version)) ?? 0);
}

/** Whether a seq or version was handed out before the source last had its versions lifted. */
export function predatesRestore({ lifts }: History, number: string): boolean {
  return BigInt(number) < BigInt(lifts.at(-1) ?? 0);
}

export const LOST = 'Its event was lost when the source failed over or was restored from a backup.';

export function historyOf({ outbox, config }: Context, name: string): Promise<History> {
  return readHistory(
    outbox,
    name,
    config.destinations.find((one) => one.name === name),
  );
}
