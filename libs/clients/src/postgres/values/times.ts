import { Unfit } from './value.js';

const DAY = String.raw`\+?(?<year>\d{4,7}(?=-)|\d{4})(?<dash>-?)(?<month>\d\d)\k<dash>(?<day>\d\d)`;
const CLOCK = String.raw`(?<hour>\d\d?(?=:)|\d\d)(?<colon>:?)(?<minute>\d\d)(?:\k<colon>(?<second>\d\d)(?:\.(?<fraction>\d+))?)?`;
const ZONE = String.raw`(?: ?(?<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d){0,2}))?`;
const DATED = new RegExp(`^${DAY}(?:[T ]${CLOCK}${ZONE})?(?<bc> BC)?$`, 'i');
const UNDATED = new RegExp(`^(?=\\d\\d?:)${CLOCK}${ZONE}$`, 'i');

const DAY_SECONDS = 86_400;
// The calendar repeats after 400 years, which lets Date reckon with years beyond its own.
const CYCLE = { years: 400, seconds: 146_097 * DAY_SECONDS };

export interface Time {
  /** On its own clock: since 1970, or since midnight if it has no date. */
  readonly seconds: number;
  /** The digits after the point, without zeros at their end. */
  readonly fraction: string;
  /** In seconds ahead of UTC. */
  readonly offset: number | undefined;
}

export const isTemporal = (name: string): boolean => /^(date|time(stamp)?(tz)?)$/.test(name);
export const isEndless = (text: string): boolean => /^[+-]?infinity$/i.test(text);
const hasDate = (name: string): boolean => name !== 'time' && name !== 'timetz';

/** Reads ISO 8601, and nothing that the server would have to guess at or take from its clock. */
export function timeOf(name: string, text: string): Time | undefined {
  const parts = (hasDate(name) ? DATED : UNDATED).exec(text.trim())?.groups;
  if (!parts) return undefined;
  const { hour = 0, minute = 0, second = 0, fraction = '', zone } = parts;
  const clock = Number(hour) * 3600 + Number(minute) * 60 + Number(second);
  const digits = fraction.replace(/(?<!0)0+$/, '');
  // The server would turn a leap second into the next minute.
  if (Number(minute) > 59 || Number(second) > 59) return undefined;
  if (clock > DAY_SECONDS || (clock === DAY_SECONDS && digits)) return undefined;
  const midnight = hasDate(name) ? midnightOf(parts) : 0;
  if (midnight === undefined) return undefined;
  return { seconds: midnight + clock, fraction: digits, offset: zone ? offsetOf(zone) : undefined };
}

function midnightOf({ year, month, day, bc }: Record<string, string>): number | undefined {
  if (Number(year) === 0) return undefined;
  const counted = bc ? 1 - Number(year) : Number(year);
  const cycles = Math.floor(counted / CYCLE.years) - 5;
  const date = new Date(Date.UTC(counted - cycles * CYCLE.years, Number(month) - 1, Number(day)));
  if (date.getUTCMonth() !== Number(month) - 1) return undefined;
  return date.getTime() / 1000 + cycles * CYCLE.seconds;
}

function offsetOf(zone: string): number {
  const [hours = 0, minutes = 0, seconds = 0] = zone.match(/\d\d/g)?.map(Number) ?? [];
  const ahead = hours * 3600 + minutes * 60 + seconds;
  return zone.startsWith('-') ? 0 - ahead : ahead;
}

/** A date or time, written so that the server keeps it whatever its settings. Without a zone, it is in UTC. */
export function spellTime(name: string, text: string): string {
  if (hasDate(name) && isEndless(text)) return text;
  const time = timeOf(name, text);
  if (!time) throw new Unfit('takes only a valid date or time in ISO 8601, not', text);
  const { seconds, fraction, offset } = time;
  if (fraction.length > 6) throw new Unfit('would round', text);
  if (name === 'date' && (offset || fraction || seconds % DAY_SECONDS !== 0))
    throw new Unfit('would drop the time of', text);
  if (name === 'time' && offset) throw new Unfit('would drop the offset of', text);
  if (name === 'timetz' && offset === undefined) return `${text}Z`;
  const needsUtc = name === 'timestamp' ? offset : name === 'timestamptz' && offset === undefined;
  return needsUtc ? inUtc(time) : text.replace(/^\+/, '');
}

function inUtc({ seconds, fraction, offset = 0 }: Time): string {
  const cycles = Math.floor((seconds - offset) / CYCLE.seconds);
  const date = new Date((seconds - offset - cycles * CYCLE.seconds) * 1000);
  const year = date.getUTCFullYear() + cycles * CYCLE.years;
  const rest = `${date.toISOString().slice(4, 19)}${fraction && '.'}${fraction}+00:00`;
  return `${String(year > 0 ? year : 1 - year).padStart(4, '0')}${rest}${year > 0 ? '' : ' BC'}`;
}

export function isSameTime(name: string, one: string, other: string): boolean {
  if (isEndless(one)) return one.replace('+', '').toLowerCase() === other;
  const [a, b] = [timeOf(name, one), timeOf(name, other)];
  if (!a || a.fraction !== b?.fraction) return false;
  const [aheadA, aheadB] = [a.offset ?? 0, b.offset ?? 0];
  if (hasDate(name)) return a.seconds - aheadA === b.seconds - aheadB;
  return a.seconds === b.seconds && aheadA === aheadB;
}

/** Whether `stored` is the event's own time `iso`, to the day or the precision that its column has. */
export function isOwnTime(name: string, precision: number, iso: string, stored: string): boolean {
  if (name === 'date') return iso.startsWith(stored);
  const [a, b] = [timeOf(name, spellOwnTime(name, iso)), timeOf(name, stored)];
  if (!a || !b) return false;
  const micros = ({ fraction }: Time): number => Number(fraction.padEnd(6, '0'));
  const apart = (a.seconds - b.seconds + (b.offset ?? 0)) * 1e6 + micros(a) - micros(b);
  return Math.abs(apart) < 10 ** (precision < 0 ? 0 : 6 - precision);
}

export function spellOwnTime(name: string, iso: string): string {
  return hasDate(name) ? iso : iso.slice(iso.indexOf('T') + 1);
}
