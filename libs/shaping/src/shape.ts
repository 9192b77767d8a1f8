import { createHash } from 'node:crypto';
import type { Destination } from '#core/config';

/** A rule but for its `where`, in a form that can be stored. A hash of its text stands for a function. */
export interface Shape {
  readonly omit?: readonly string[];
  readonly pick?: readonly string[];
  readonly contracts?: string;
  readonly filter?: string;
  readonly transform?: string;
}

const OPTIONS = ['omit', 'pick', 'contracts', 'filter', 'transform'] as const;

const hashOf = (text: string): string =>
  createHash('sha256').update(text.replace(/\s+/g, ' ')).digest('base64url').slice(0, 16);

export function shapeOf({ omit, pick, contracts, filter, transform }: Destination): Shape {
  const versions = contracts?.map(
    ({ type, version, upgrade }) => `${type} ${version} ${Object.values(upgrade).join(' ')}`,
  );
  return {
    ...(omit?.length && { omit: [...new Set(omit)].sort() }),
    ...(pick && { pick: [...new Set(pick)].sort() }),
    ...(versions?.length && { contracts: hashOf(versions.sort().join(' ')) }),
    ...(filter && { filter: hashOf(String(filter)) }),
    ...(transform && { transform: hashOf(String(transform)) }),
  };
}

/** The options in which a shape differs from any of the others. */
export function changesBetween(shape: Shape, others: readonly Shape[]): (keyof Shape)[] {
  return OPTIONS.filter((option) =>
    others.some((other) => JSON.stringify(other[option]) !== JSON.stringify(shape[option])),
  );
}
