import { createHash } from 'node:crypto';
import { quote } from '#core';
import { comparable, isRounded, longNumbersIn, membersOf, textOf } from '#core/json';
import { Refusal, type StoredEvent } from '#core/sink';
import type { Api } from './api.js';

const ID_BYTES = 511;
const READ_AT_ONCE = 8;
// A few units in a double's last place.
const DRIFT = 1e-15;
const DEGREES = /^"?[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?"?$/i;

/** An id has only letters, digits, `-` and `_`. Each other byte of a key, and `_`, becomes `_` and two hex digits. */
export function idOf(key: string): string {
  const id = key.replace(/[^A-Za-z0-9-]+/gu, (run) =>
    Buffer.from(run).toString('hex').replace(/../g, '_$&'),
  );
  return id.length <= ID_BYTES ? id : `__${createHash('sha256').update(key).digest('hex')}`;
}

function isWhole(number: string): boolean {
  return (
    /^-?\d{1,20}$/.test(number) && BigInt(number) >= -(2n ** 63n) && BigInt(number) < 2n ** 64n
  );
}

/** The server holds whole numbers of 64 bits, and doubles. */
export function refuseRounding({ payloadJson }: StoredEvent): void {
  const [number] = longNumbersIn(payloadJson, (one) => !isWhole(one) && isRounded(one));
  if (number === undefined) return;
  throw new Refusal(
    `Meilisearch would round the number ${quote(number)}. Write such numbers as strings, or omit the field.`,
  );
}

/** The server quotes a bad place in its log of tasks, which no erasure reaches. So it gets one that says nothing. */
function placeOf(json: string): string {
  if (json === 'null') return json;
  const members = json.startsWith('{') ? membersOf(json) : undefined;
  const [lat = '', lng = ''] = [members?.get('lat'), members?.get('lng')];
  return DEGREES.test(lat) && DEGREES.test(lng)
    ? `{"lat":${lat},"lng":${lng}}`
    : '"no numbers in lat and lng"';
}

export function documentOf(id: string, { key, keyVersion, payloadJson }: StoredEvent): string {
  let more = '';
  // The server looks for a place only at the top of a document.
  if (payloadJson.startsWith('{') && payloadJson.includes('"_geo"')) {
    const place = membersOf(payloadJson).get('_geo');
    if (place !== undefined) more += `,"_geo":${placeOf(place)}`;
  }
  // Its parser can miss the last digit of a long double, as 1.5 does for one in ten.
  if (longNumbersIn(payloadJson, (one) => !isWhole(one)).length > 0)
    more += `,"payload_json":${JSON.stringify(payloadJson)}`;
  return `{"id":"${id}","key":${JSON.stringify(key)},"key_version":"${keyVersion ?? 0}","payload":${payloadJson}${more}}`;
}

/** The same for a payload as it was sent and as the server gives it back. It is short, so that it reveals little. */
export function digestOf(payloadJson: string): string {
  let text = payloadJson;
  try {
    text = JSON.stringify(comparable(payloadJson));
  } catch {
    // It is nested too deeply, and the server will say so.
  }
  return createHash('sha256').update(text).digest('hex').slice(0, 8);
}

/** Of a document that was read. */
export function versionIn(document: string): { keyVersion: string; digest: string } {
  const members = membersOf(document);
  const exact = members.get('payload_json');
  return {
    keyVersion: textOf(members.get('key_version') ?? ''),
    digest: digestOf(exact ? textOf(exact) : (members.get('payload') ?? '')),
  };
}

/** Each with a request of its own, as to fetch by id needs a newer server, or a setting of the user's index. */
export async function readDocuments(
  api: Api,
  index: string,
  ids: readonly string[],
): Promise<(string | undefined)[]> {
  const found: (string | undefined)[] = [];
  for (let from = 0; from < ids.length; from += READ_AT_ONCE) {
    const some = ids.slice(from, from + READ_AT_ONCE);
    found.push(...(await Promise.all(some.map((id) => api.document(index, id)))));
  }
  return found;
}

export function fieldsThatDiffer(wanted: string, stored: string): string[] {
  const [ours, theirs] = [membersOf(wanted), membersOf(stored.trim())];
  const names = [...ours]
    .filter(([name, json]) => {
      const other = theirs.get(name);
      return (
        other === undefined || (other !== json && !isSame(comparable(json), comparable(other)))
      );
    })
    .map(([name]) => name);
  return [...theirs.keys()].every((name) => ours.has(name)) ? names : [...names, 'other fields'];
}

/** For values of `comparable()`. Whole numbers must be equal, and doubles all but so. */
function isSame(one: unknown, other: unknown): boolean {
  if (one === other) return true;
  if (typeof one === 'string' && typeof other === 'string') {
    if (!one.startsWith('\0') || !other.startsWith('\0')) return false;
    const [wanted, found] = [Number(one.slice(1)), Number(other.slice(1))];
    const isDouble = one.includes('e-') || wanted > 2 ** 64 || wanted < -(2 ** 63);
    return isDouble && Math.abs(wanted - found) <= Math.abs(wanted) * DRIFT;
  }
  if (typeof one !== 'object' || typeof other !== 'object' || !one || !other) return false;
  const theirs = new Map<string, unknown>(Object.entries(other));
  const ours: [string, unknown][] = Object.entries(one);
  return (
    Array.isArray(one) === Array.isArray(other) &&
    ours.length === theirs.size &&
    ours.every(([name, value]) => isSame(value, theirs.get(name)))
  );
}
