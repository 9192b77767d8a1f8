import { type Document, MongoServerError } from 'mongodb';
import { quote } from '#core';
import { Refusal } from '#core/sink';
import { convert, isAmbiguous, ownType, type Scalar } from './convert.js';
import { type FieldType, fieldType } from './options.js';
import { EXACT, type Place } from './server.js';
import { isDocument, typeOf } from './text.js';

/** The server knows a UUID only as `binData`. */
const SCALARS: readonly string[] = fieldType.exclude(['uuid']).options;
const SEARCH_MS = 2000;
const REMEMBER_MS = 60_000;
const MOST_REMEMBERED = 10_000;
const TIME_IS_UP = 50;

/** The names that lead to a field, with nothing for the arrays on the way. */
export type FieldPath = readonly string[];

/** Whether a path in a query or an update can have this name in it. */
export const isAddressable = (name: string): boolean => /^[^.$][^.]*$/.test(name);

function typeAt(value: unknown, path: FieldPath): FieldType | undefined {
  if (Array.isArray(value)) return value.map((item) => typeAt(item, path)).find(Boolean);
  const [name, ...rest] = path;
  if (name === undefined) return typeOf(value);
  return isDocument(value) && Object.hasOwn(value, name) ? typeAt(value[name], rest) : undefined;
}

/** Gives a value the type in which the monolith keeps its field, since JSON has no ObjectId, date or decimal. */
export class FieldTypes {
  readonly #found = new Map<string, { type: FieldType | undefined; at: number }>();

  constructor(
    private readonly stated: Readonly<Record<string, FieldType>>,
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

  statedFor(name: string): FieldType | undefined {
    return Object.hasOwn(this.stated, name) ? this.stated[name] : undefined;
  }

  /** That of the newest document which has the field. */
  async elsewhere({ documents }: Place, path: FieldPath): Promise<FieldType | undefined> {
    if (!path.every(isAddressable)) return undefined;
    const name = path.join('.');
    const known = this.#found.get(name);
    if (known && performance.now() - known.at < REMEMBER_MS) return known.type;
    const options = { ...EXACT, hint: { $natural: -1 }, maxTimeMS: SEARCH_MS };
    const other = await documents
      .findOne({ [name]: { $type: SCALARS } }, options)
      .catch((cause: unknown) => {
        if (!(cause instanceof MongoServerError) || Number(cause.code) !== TIME_IS_UP) throw cause;
        throw new Refusal(
          `None of the newest documents has the field ${quote(name)}, so its type is not known. Name it in legacy.types, and reset the flag.`,
          { cause },
        );
      });
    if (this.#found.size >= MOST_REMEMBERED) this.#found.clear();
    const type = typeAt(other, path);
    this.#found.set(name, { type, at: performance.now() });
    return type;
  }
}
