import { describeError } from '#core';
import { partsOf, textOf } from '#core/json';
import type { StoredEvent } from '#core/sink';

/** A shorter value is blanked only where it stands alone, or "de" would be taken out of "undefined". */
const LONG_VALUE = 6;
const QUOTED_PART = /(?<=")[^"]{4,}(?=")|(?<=')[^']{4,}(?=')/g;

/** The texts and numbers of an event. */
export function valuesOf({ payloadJson, metadataJson }: StoredEvent): Set<string> {
  const values = new Set<string>();
  const collect = (json: string): void => {
    if (json.startsWith('[') || json.startsWith('{')) {
      for (const [at, part] of partsOf(json).entries())
        if (at % 2 || json[0] === '[') collect(part);
    } else if (json.startsWith('"')) values.add(textOf(json)).add(json.slice(1, -1));
    else if (/\d/.test(json)) values.add(json).add(String(Number(json)));
  };
  [payloadJson, metadataJson].forEach(collect);
  values.delete('');
  return values;
}

/** An error without these values, or the parts of them that it has in quotes, as JSON.parse does. */
export function describeWithout(error: unknown, values: ReadonlySet<string>): string {
  const long = [...values].filter(({ length }) => length >= LONG_VALUE);
  let text = describeError(
    error,
    long.sort((a, b) => b.length - a.length),
  );
  text = text.replace(QUOTED_PART, (part) =>
    long.some((one) => one.includes(part)) ? '***' : part,
  );
  for (const value of values) {
    if (value.length >= LONG_VALUE || !text.includes(value)) continue;
    const escaped = value.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
    text = text.replace(new RegExp(`(?<![\\p{L}\\d])${escaped}(?![\\p{L}\\d])`, 'gu'), '***');
  }
  return text;
}
