import { createHash } from 'node:crypto';
import type { Destination } from '#core/config';

/** A rule but for its `where`, in a form that can be stored. A hash of its text stands for a function. */
export interface Shape {
  readonly omit?: readonly string[];
  readonly pick?: readonly string[];
  readonly contracts?: string;
  readonly filter?: string;
  readonly transform?: string;
  /** Its handlers upgrade events for the rule. A configuration that leaves them to Nest does not know that. */
  readonly handlers?: true;
}

const OPTIONS = ['omit', 'pick', 'contracts', 'filter', 'transform'] as const;

const hashOf = (text: string): string =>
  createHash('sha256').update(text.replace(/\s+/g, ' ')).digest('base64url').slice(0, 16);

export function shapeOf(destination: Destination): Shape {
  const { where, omit, pick, contracts, filter, transform, handlers } = destination;
  const versions = contracts?.map(
    ({ type, version, upgrade }) => `${type} ${version} ${Object.values(upgrade).join(' ')}`,
  );
  const shape = {
    ...(omit?.length && { omit: [...new Set(omit)].sort() }),
    ...(pick && { pick: [...new Set(pick)].sort() }),
    ...(versions?.length && { contracts: hashOf(versions.sort().join(' ')) }),
    ...(filter && { filter: hashOf(String(filter)) }),
    ...(transform && { transform: hashOf(String(transform)) }),
  };
  const hasRule = where !== undefined || Object.keys(shape).length > 0;
  const upgrades = handlers?.some(({ contract }) => contract.version > 1);
  return hasRule && upgrades ? { ...shape, handlers: true } : shape;
}

/** The options in which a shape differs from any of the others. */
export function changesBetween(shape: Shape, others: readonly Shape[]): (keyof Shape)[] {
  return OPTIONS.filter((option) =>
    others.some((other) => JSON.stringify(other[option]) !== JSON.stringify(shape[option])),
  );
}
