import { createHash } from 'node:crypto';
import { FerryboxError } from '#core';
import type { Side } from '#store/migrating';

/** What a `Flag` is told about a record. */
export interface FlagContext {
  readonly entity: string;
  readonly legacyId: string;
  /** From 0 to below 100, evenly spread and always the same: `bucket < 25` is a quarter of the records. */
  readonly bucket: number;
}

/**
 * A feature flag that decides who should own a record: true for the new service, false for the
 * monolith, undefined for no change.
 */
export type Flag = (record: FlagContext) => boolean | undefined | Promise<boolean | undefined>;

export async function ask(flag: Flag, entity: string, legacyId: string): Promise<Side | undefined> {
  const bucket =
    (createHash('sha256').update(`${entity}/${legacyId}`).digest().readUInt32BE() / 2 ** 32) * 100;
  const answer: unknown = await flag({ entity, legacyId, bucket });
  if (answer === undefined) return undefined;
  if (typeof answer === 'boolean') return answer ? 'new' : 'legacy';
  throw new FerryboxError(
    'invalid_config',
    `The flag of the entity "${entity}" answered with a value of type ${typeof answer}. Have it return true, false or undefined.`,
  );
}
