import { type Document, MongoServerError } from 'mongodb';
import { quote } from '#core';
import { Refusal } from '#core/sink';
import { convert, isAmbiguous, ownType, type Scalar } from './convert.js';
import { type FieldType, fieldType, type StatedType } from './options.js';
import { EXACT, type Place } from './server.js';
import { isDocument, typeOf } from './text.js';

/** The server knows a UUID only as `binData`. */
const SCALARS: readonly string[] = fieldType.exclude(['uuid']).options;
const ANY = [...SCALARS, 'object', 'array'];
const SEARCH_MS = 2000;
const REMEMBER_MS = 60_000;
const MOST_REMEMBERED = 10_000;
const TIME_IS_UP = 50;

/** The names that lead to a field, with nothing for the arrays on the way. */
export type FieldPath = readonly string[];

interface Found {
  readonly type?: FieldType;
  readonly kind?: StatedType;
  readonly at: number;
}

/** Whether a path in a query or an update can have this name in it. */
export const isAddressable = (name: string): boolean => /^[^.$][^.]*$/.test(name);

/** What a field holds, in each item of the arrays on the way to it. */
function valuesAt(value: unknown, path: FieldPath): unknown[] {
  const [name, ...rest] = path;
  if (name === undefined) return [value];
  if (Array.isArray(value)) return value.flatMap((item) => valuesAt(item, path));
  return isDocument(value) && Object.hasOwn(value, name) ? valuesAt(value[name], rest) : [];
}

const typeAt = (document: unknown, path: FieldPath): FieldType | undefined =>
  valuesAt(document, path).flat(Infinity).map(typeOf).find(Boolean);

const kindOf = (value: unknown): StatedType | undefined =>
  isDocument(value) || Array.isArray(value) ? 'json' : typeOf(value);

/** The type of the field as a whole, where `typeAt` gives that of an array's items. */
const kindAt = (document: unknown, path: FieldPath): StatedType | undefined =>
  valuesAt(document, path).map(kindOf).find(Boolean);

function isNestedJson(text: string): boolean {
  try {
    return /^\s*[[{]/.test(text) && typeof JSON.parse(text) === 'object';
  } catch {
    return false;
  }
}

/** Gives a value the type in which the monolith keeps its field, since JSON has no ObjectId, date or decimal. */
export class FieldTypes {
  readonly #found = new Map<string, Found>();

  constructor(
    private readonly stated: Readonly<Record<string, StatedType>>,
    private readonly references: readonly string[],
  ) {}

  /** `old` is what the value replaces, in `document`. */
  async fit(
    place: Place,
    path: FieldPath,
    value: Scalar,
    old: unknown,
    document: Document | undefined,
  ): Promise<unknown> {
    const name = path.join('.');
    const stated = this.statedFor(name);
    if (stated) return convert(value, stated, true, name);
    const own = typeOf(old) ?? typeAt(document, path);
    const type = own ?? (isAmbiguous(value) ? await this.elsewhere(place, path) : undefined);
    const isLink =
      this.references.includes(name) && typeof value === 'string' && /^[\da-f]{24}$/.test(value);
    return convert(value, type ?? (isLink ? 'objectId' : ownType(value)), false, name);
  }

  /** Whether a field's text stands for a document or an array, as it does in a row. */
  async isNested(
    place: Place,
    path: FieldPath,
    text: string,
    old: unknown,
    document: Document | undefined,
  ): Promise<boolean> {
    const name = path.join('.');
    if (Object.hasOwn(this.stated, name)) return this.stated[name] === 'json';
    if (!isNestedJson(text)) return false;
    const own = kindOf(old) ?? kindAt(document, path);
    return (own ?? (await this.#search(place, path, ANY))?.kind) === 'json';
  }

  /** Of a value that is no document or array. */
  statedFor(name: string): FieldType | undefined {
    const type = Object.hasOwn(this.stated, name) ? this.stated[name] : undefined;
    return type === 'json' ? undefined : type;
  }

  /** That of the newest document which has the field. */
  async elsewhere(place: Place, path: FieldPath): Promise<FieldType | undefined> {
    return (await this.#search(place, path, SCALARS))?.type;
  }

  async #search(
    { documents }: Place,
    path: FieldPath,
    among: readonly string[],
  ): Promise<Found | undefined> {
    if (!path.every(isAddressable)) return undefined;
    const name = path.join('.');
    const question = `${among.join()} ${name}`;
    const known = this.#found.get(question);
    if (known && performance.now() - known.at < REMEMBER_MS) return known;
    const options = { ...EXACT, hint: { $natural: -1 }, maxTimeMS: SEARCH_MS };
    const other = await documents
      .findOne({ [name]: { $type: among } }, options)
      .catch((cause: unknown) => {
        if (!(cause instanceof MongoServerError) || Number(cause.code) !== TIME_IS_UP) throw cause;
        throw new Refusal(
          `None of the newest documents has the field ${quote(name)}, so its type is not known. Name it in legacy.types, and re-drive the event.`,
          { cause },
        );
      });
    if (this.#found.size >= MOST_REMEMBERED) this.#found.clear();
    const found = { type: typeAt(other, path), kind: kindAt(other, path), at: performance.now() };
    this.#found.set(question, found);
    return found;
  }
}
