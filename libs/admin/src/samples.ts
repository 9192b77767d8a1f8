import type { Period } from '#store';
import type { Sample } from '#store/reports';

const PERIOD = 5;
const SAMPLES = 120;

/**
 * Nothing records the lag, which would cost an idle relay queries. But what was delivered after a
 * moment, or is still owed, and had been recorded before it, was owed at that moment.
 */
export function samplesOf(
  periods: readonly Omit<Period, 'destination'>[],
  now: number,
  lagSeconds: number,
): Sample[] {
  const byStart = new Map(periods.map((period) => [period.start, period]));
  const samples: Sample[] = [];
  let owedSince = now - lagSeconds;
  for (let end = Math.floor(now / PERIOD) * PERIOD; samples.length < SAMPLES; end -= PERIOD) {
    // Not the very next period: a relay reports a little after it delivers.
    owedSince = Math.min(owedSince, byStart.get(end + PERIOD)?.oldest ?? Infinity);
    samples.push({
      at: new Date(end * 1000).toISOString(),
      rate: (byStart.get(end - PERIOD)?.delivered ?? 0) / PERIOD,
      lagSeconds: samples.length === 0 ? lagSeconds : Math.max(0, end - owedSince),
    });
  }
  return samples.reverse();
}
