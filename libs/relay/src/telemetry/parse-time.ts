const ZERO = '0'.charCodeAt(0);

/**
 * `Date.parse` for the source's times, such as `2026-01-31T23:59:59.123456Z`. It runs for every
 * event, so it parses each day only once and allocates nothing.
 */
export function timeParser(): (time: string) => number {
  let [lastDay, midnight] = [0, 0];
  return (time) => {
    const day = (digits(time, 0, 4) * 100 + digits(time, 5, 7)) * 100 + digits(time, 8, 10);
    if (day !== lastDay) [lastDay, midnight] = [day, Date.parse(time.slice(0, 10))];
    const seconds = (digits(time, 11, 13) * 60 + digits(time, 14, 16)) * 60 + digits(time, 17, 19);
    return midnight + seconds * 1000 + digits(time, 20, 23);
  };
}

function digits(text: string, start: number, end: number): number {
  let value = 0;
  for (let at = start; at < end; at++) value = value * 10 + text.charCodeAt(at) - ZERO;
  return value;
}
