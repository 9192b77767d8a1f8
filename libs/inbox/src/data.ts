import { membersOf } from '#core/json';
import { Refusal } from '#core/sink';

/** The text of `data` in a valid JSON object, in which no number has been rounded yet. */
export function rawData(json: string): string {
  return membersOf(json.trim()).get('data') ?? 'null';
}

/**
 * Data that a transport has parsed, as JSON again. Its digits can no longer be checked, so a whole
 * number that may have been rounded is refused.
 */
export function parsedData(data: unknown): string {
  return JSON.stringify(data ?? null, (_, value: unknown) => {
    if (typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
    throw new Refusal(
      `The payload holds the number ${value}, which may have been rounded when the message was parsed. Pass the raw message, or append such numbers as strings.`,
    );
  });
}
