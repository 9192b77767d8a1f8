import { findInexactNumber, isRounded } from '#core/json';

// Each reads one kind of value from text, and gives undefined rather than guess.

const NUMBER = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const TIME =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:\.\d+)?)? ?(?:Z|([+-]\d\d)(?::?(\d\d))?)?)?$/;

export function readNumber(text: string): number | undefined {
  return NUMBER.test(text) && !isRounded(text) ? Number(text) : undefined;
}

export function readBoolean(text: string): boolean | undefined {
  if (/^(true|t|yes|y|1)$/i.test(text)) return true;
  return /^(false|f|no|n|0)$/i.test(text) ? false : undefined;
}

/** In full ISO 8601, with every digit kept. A time without a zone is in UTC, whatever TZ says. */
export function readInstant(text: string): string | undefined {
  const [, day, time = '00:00', seconds = ':00', hours = '+00', minutes = '00'] =
    TIME.exec(text) ?? [];
  if (day === undefined) return undefined;
  const zone = `${hours}:${minutes}`;
  const instant = `${day}T${time}${seconds}${zone.endsWith('00:00') ? 'Z' : zone}`;
  // JavaScript reads 30 February as a day in March.
  const exists = !Number.isNaN(Date.parse(instant)) && new Date(day).toISOString().startsWith(day);
  return exists ? instant : undefined;
}

export function readDate(text: string): Date | undefined {
  const instant = readInstant(text);
  return instant === undefined ? undefined : new Date(instant);
}

export function readJson(text: string): unknown {
  try {
    return findInexactNumber(text) === undefined ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}
