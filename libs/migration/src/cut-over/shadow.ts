import { isDeepStrictEqual } from 'node:util';

/** The result of `CutOver.shadowCounts()`. */
export interface ShadowCounts {
  readonly same: number;
  readonly different: number;
  /** The side that was not asked for the answer threw. */
  readonly failed: number;
  /** The record was not imported yet, or too many comparisons were under way. */
  readonly skipped: number;
  /** How often each field differed, such as `address.city` or `lines[].price`. */
  readonly fields: Readonly<Record<string, number>>;
}

/** One comparison of the two sides' answers. It holds both answers, so be careful what you log. */
export type ShadowRead = { readonly legacyId: string; readonly id: string } & (
  | {
      readonly outcome: 'same' | 'different';
      readonly fields: readonly string[];
      readonly legacy: unknown;
      readonly new: unknown;
    }
  | { readonly outcome: 'failed'; readonly error: unknown }
);

// So that a side which hangs, or answers with ever new field names, costs a bounded amount of memory.
const MAX_UNDER_WAY = 100;
const MAX_FIELDS = 1000;

/** Counts comparisons, which run beside the reads that they shadow. */
export class Shadow {
  readonly #counts = { same: 0, different: 0, failed: 0, skipped: 0 };
  readonly #fields = new Map<string, number>();
  readonly #underWay = new Set<Promise<void>>();

  constructor(private readonly tell: (read: ShadowRead) => void) {}

  skip(): void {
    this.#counts.skipped++;
  }

  /** `answers` gives the monolith's and then the new service's. */
  compare(
    record: { legacyId: string; id: string },
    answers: () => Promise<[unknown, unknown]>,
  ): void {
    if (this.#underWay.size >= MAX_UNDER_WAY) {
      this.skip();
      return;
    }
    const comparison = answers()
      .then(([legacy, other]): ShadowRead => {
        const fields = [...new Set(differingFields(legacy, other, ''))];
        return {
          ...record,
          outcome: fields.length > 0 ? 'different' : 'same',
          fields,
          legacy,
          new: other,
        };
      })
      .catch((error: unknown): ShadowRead => ({ ...record, outcome: 'failed', error }))
      .then((read) => {
        this.#underWay.delete(comparison);
        this.#count(read);
      });
    this.#underWay.add(comparison);
  }

  /** Once the comparisons that are under way have ended. */
  async counts(): Promise<ShadowCounts> {
    await Promise.all(this.#underWay);
    return { ...this.#counts, fields: Object.fromEntries(this.#fields) };
  }

  #count(read: ShadowRead): void {
    this.#counts[read.outcome]++;
    for (const field of 'fields' in read ? read.fields : []) {
      const count = this.#fields.get(field);
      if (count || this.#fields.size < MAX_FIELDS) this.#fields.set(field, (count ?? 0) + 1);
    }
    this.tell(read);
  }
}

const hasFields = (value: unknown): value is Record<string, unknown> =>
  Object.prototype.toString.call(value) === '[object Object]';

/** The paths at which two values differ. The empty one stands for the whole value. */
function differingFields(one: unknown, other: unknown, path: string): string[] {
  if (Array.isArray(one) && Array.isArray(other) && one.length === other.length)
    return one.flatMap((item, index) => differingFields(item, other[index], `${path}[]`));
  if (hasFields(one) && hasFields(other)) {
    const names = new Set([...Object.keys(one), ...Object.keys(other)]);
    return [...names].flatMap((name) =>
      differingFields(one[name], other[name], path ? `${path}.${name}` : name),
    );
  }
  return isDeepStrictEqual(one, other) ? [] : [path];
}
