import type { DestinationStatus } from '#store/reports';

export const number = (value: number): string =>
  value.toLocaleString('en', { maximumFractionDigits: value < 100 ? 1 : 0 });

/** `1 delivery`, `2,000 deliveries`. */
export function count(value: number, noun: string): string {
  return `${number(value)} ${value === 1 ? noun : `${noun.replace(/(?<![aeiou])y$/, 'ie')}s`}`;
}

/** One count of some destinations together, marked if it has an estimate in it. */
export function amount(
  of: readonly DestinationStatus[],
  name: 'owed' | 'failed' | 'held' | 'retrying',
): string {
  const isEstimate = of.some(({ estimated }) => estimated.some((one) => one === name));
  return `${isEstimate ? 'about ' : ''}${number(of.reduce((sum, one) => sum + one[name], 0))}`;
}

export const perSecond = (rate: number): string =>
  rate > 0 && rate < 0.1 ? '<0.1/s' : `${number(rate)}/s`;

/** The two largest units, as in `4m 12s`. */
export function span(seconds: number): string {
  if (seconds < 10) return `${number(seconds)}s`;
  const whole = (unit: number): number => Math.floor(seconds / unit);
  if (seconds < 60) return `${whole(1)}s`;
  if (seconds < 3600) return `${whole(60)}m ${whole(1) % 60}s`;
  if (seconds < 86_400) return `${whole(3600)}h ${whole(60) % 60}m`;
  return `${whole(86_400)}d ${whole(3600) % 24}h`;
}

/** `now` is the database's, as a phone's clock may be off. */
export function ago(iso: string, now: string): string {
  const seconds = (Date.parse(now) - Date.parse(iso)) / 1000;
  return seconds < 10 ? 'just now' : `${span(seconds).replace(/ .*/, '')} ago`;
}

export const clock = (iso: string): string => iso.slice(11, 19);

export const list = (names: readonly string[]): string => new Intl.ListFormat('en').format(names);
