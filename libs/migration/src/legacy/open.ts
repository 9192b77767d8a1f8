import type { z } from 'zod';
import { hasMethod } from '#core';
import { invalidConfig, parseOptions } from '#core/config';
import { LegacyCollection } from './mongodb/collection.js';
import { collectionOptions } from './mongodb/options.js';
import { legacyOptions } from './options.js';
import { SqlTable } from './sql-table.js';
import type { LegacyStore } from './store.js';

/** Where the monolith keeps an entity. */
export type LegacySide =
  z.input<typeof legacyOptions> | z.input<typeof collectionOptions> | LegacyStore;

const PATH = ['entity', 'legacy'];
const METHODS = [
  ...['idOf', 'read', 'reserveId', 'readMarks', 'write', 'close', 'source.pages'],
  ...['install', 'remove', 'check', 'countHandedOver'].map((name) => `fence.${name}`),
];

/** It checks the options, and connects to nothing. */
export function openLegacy(side: LegacySide, references: readonly string[] = []): LegacyStore {
  if (hasMethod(side, 'read')) return checkStore(side as LegacyStore);
  if ('collection' in side)
    return new LegacyCollection(parseOptions(collectionOptions, side, PATH), references);
  return new SqlTable(parseOptions(legacyOptions, side, PATH));
}

function checkStore(store: LegacyStore): LegacyStore {
  const lacking = METHODS.find((path) => {
    const [name = '', part] = path.split('.').reverse();
    return !hasMethod(part ? Reflect.get(store, part) : store, name);
  });
  if (lacking === undefined && typeof store.name === 'string' && store.name) return store;
  throw invalidConfig(`entity.legacy has no ${lacking ?? 'name'}. Give it all of LegacyStore`);
}
