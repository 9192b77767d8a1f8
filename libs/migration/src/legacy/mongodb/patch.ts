import { types } from 'node:util';
import { Binary, type Document } from 'mongodb';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { canonicalNumber } from '#core/json';
import { Refusal } from '#core/sink';
import { readJson } from '../../text/scalars.js';
import type { Columns } from '../table.js';
import { type Scalar, textOfScalar } from './convert.js';
import { type FieldPath, type FieldTypes, isAddressable } from './field-types.js';
import { HANDED_OVER } from './options.js';
import type { Place } from './server.js';
import { isDocument, textOf, typeOf } from './text.js';

const at = (document: unknown, name: string): unknown =>
  isDocument(document) && Object.hasOwn(document, name) ? document[name] : undefined;

const isScalar = (value: unknown): value is Scalar =>
  typeof value !== 'object' || types.isDate(value) || ArrayBuffer.isView(value);

/** Lays the bridge's columns over a document. Whatever they leave as it is, is the very same value afterwards. */
export class Patch {
  constructor(
    private readonly place: Place,
    private readonly types: FieldTypes,
    private readonly document: Document | undefined,
  ) {}

  async apply(columns: Columns): Promise<Document> {
    let patched = this.document ?? {};
    for (const [name, value] of Object.entries(columns)) {
      if (name === HANDED_OVER)
        throw invalidConfig(`bridge.map gives ${quote(name)}, which is the fence's. Leave it out`);
      if (name === '_id' || value === undefined) continue;
      // A dot leads into a nested document, unless this one has a field of that very name.
      const names = Object.hasOwn(patched, name) ? [name] : name.split('.');
      const nested = names.reduceRight<unknown>((inner, step) => ({ [step]: inner }), value);
      patched = (await this.#merge(nested, patched, [])) as Document;
    }
    return patched;
  }

  /** The `_id` of a new document. */
  key(value: unknown): Promise<unknown> {
    return this.#field(value, undefined, ['_id']);
  }

  /** Not for an array's item, whose path is the array's own. */
  async #field(value: unknown, old: unknown, path: FieldPath): Promise<unknown> {
    const isNested =
      typeof value === 'string' &&
      value !== textOf(old) &&
      (await this.types.isNested(this.place, path, value, old, this.document));
    return this.#merge(isNested ? readNested(value, path) : value, old, path);
  }

  async #merge(value: unknown, old: unknown, path: FieldPath): Promise<unknown> {
    if (value === null || value === undefined) return null;
    if (
      typeof value === 'string' &&
      old !== undefined &&
      value === textOf(old) &&
      !this.types.statedFor(path.join('.'))
    )
      return old;
    if (typeof value === 'string' && (isDocument(old) || Array.isArray(old)))
      return this.#merge(readNested(value, path), old, path);
    if (isScalar(value)) return this.#scalar(value, old, path);
    if (Array.isArray(value)) return this.#items(value, old, path);
    if (types.isMap(value))
      return this.#fields(Object.fromEntries(value as Map<string, unknown>), old, path, false);
    // The driver's own values are written as they are.
    if (!isDocument(value) && '_bsontype' in Object(value)) return value;
    if (!Array.isArray(old)) return this.#fields(value, old, path, true);
    throw new Refusal(
      `The field ${quote(path.join('.'))} is an array. Have bridge.map give all of it.`,
    );
  }

  async #scalar(value: Scalar, old: unknown, path: FieldPath): Promise<unknown> {
    const fitted = await this.types.fit(this.place, path, value, old, this.document);
    if (typeOf(fitted) !== typeOf(old)) return fitted;
    // The number 1.5 says nothing against the decimal 1.50.
    const isSame =
      typeof value === 'number' && typeOf(old) === 'decimal'
        ? canonicalNumber(textOf(old) as string) === canonicalNumber(String(value))
        : textOf(fitted) === textOf(old);
    if (isSame) return old;
    return old instanceof Binary && fitted instanceof Binary
      ? new Binary(fitted.value(), old.sub_type)
      : fitted;
  }

  async #fields(
    value: object,
    old: unknown,
    path: FieldPath,
    keepsOthers: boolean,
  ): Promise<Document> {
    const before = isDocument(old) ? Object.entries(old) : [];
    const fields = new Map<string, unknown>(
      before.filter(([name]) => keepsOthers || Object.hasOwn(value, name)),
    );
    for (const [name, part] of Object.entries(value))
      if (part !== undefined)
        fields.set(name, await this.#field(part, at(old, name), [...path, name]));
    const isSame =
      isDocument(old) &&
      fields.size === before.length &&
      before.every(([name, part]) => fields.get(name) === part);
    return isSame ? old : Object.fromEntries(fields);
  }

  /** An item keeps its other fields if it can be told which one it was: by its `_id`, or as it has not changed. */
  async #items(value: readonly unknown[], old: unknown, path: FieldPath): Promise<unknown[]> {
    const before: unknown[] = Array.isArray(old) ? old : [];
    const left = [...before];
    const matches = value.map((item) => {
      const id = at(item, '_id');
      const index = left.findIndex((one) =>
        id === undefined ? says(item, one) : says(id, at(one, '_id')),
      );
      return index < 0 ? undefined : left.splice(index, 1)[0];
    });
    const items: unknown[] = [];
    for (const [index, item] of value.entries()) {
      const match = matches[index];
      if (match === undefined) refuseLoss(item, left, path);
      items.push(await this.#merge(item, match, path));
    }
    const isSame =
      Array.isArray(old) &&
      items.length === before.length &&
      items.every((item, index) => item === before[index]);
    return isSame ? before : items;
  }
}

/** Whether all that is given agrees with the stored value. */
function says(given: unknown, stored: unknown): boolean {
  if (given === null || given === undefined)
    return given === undefined || stored === null || stored === undefined;
  if (Array.isArray(given))
    return (
      Array.isArray(stored) &&
      given.length === stored.length &&
      given.every((item, index) => says(item, stored[index]))
    );
  if (isDocument(given))
    return (
      isDocument(stored) &&
      Object.entries(given).every(([name, part]) => says(part, at(stored, name)))
    );
  const [text, other] = [isScalar(given) ? textOfScalar(given) : textOf(given), textOf(stored)];
  return (
    text === other ||
    (typeof given === 'number' && typeOf(stored) === 'decimal' && Number(other) === given)
  );
}

/** An item without an `_id` that has changed may be any of those that are left over. */
function refuseLoss(item: unknown, left: readonly unknown[], path: FieldPath): void {
  if (!isDocument(item) || at(item, '_id') !== undefined) return;
  const unknown = left
    .flatMap((one) => (isDocument(one) ? Object.keys(one) : []))
    .find((name) => !Object.hasOwn(item, name));
  if (unknown === undefined) return;
  throw new Refusal(
    `An item of ${quote(path.join('.'))} has changed, and would lose its field ${quote(unknown)}. Have bridge.map give that field or the item's _id, or give the item as a Map to replace it.`,
  );
}

function readNested(text: string, path: FieldPath): unknown {
  const value = readJson(text);
  if (typeof value === 'object') return value;
  throw new Refusal(
    `The field ${quote(path.join('.'))} holds a document or an array, and not ${quote(text)}. Correct bridge.map.`,
  );
}

/** The updates that make `old` into `patched`. They name only what differs. */
export function updatesOf(old: Document, patched: Document): (Document | Document[])[] {
  const [sets, odd] = [new Map<string, unknown>(), new Map<string, unknown>()];
  function descend(path: string, before: unknown, after: unknown): void {
    if (before === after) return;
    const changed =
      isDocument(before) &&
      isDocument(after) &&
      Object.keys(before).every((name) => Object.hasOwn(after, name)) &&
      Object.keys(after).filter((name) => at(before, name) !== after[name]);
    if (changed && changed.every(isAddressable))
      for (const name of changed) descend(`${path}.${name}`, at(before, name), at(after, name));
    else sets.set(path, after);
  }
  for (const [name, value] of Object.entries(patched)) {
    if (isAddressable(name)) descend(name, at(old, name), value);
    else if (value !== at(old, name)) odd.set(name, value);
  }
  return [
    ...(sets.size > 0 ? [{ $set: sets }] : []),
    // No path can name a field that has a dot or begins with a dollar sign.
    ...(odd.size > 0 ? [[{ $replaceWith: { $mergeObjects: ['$$ROOT', { $literal: odd }] } }]] : []),
  ];
}
