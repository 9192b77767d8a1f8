import { median } from './measure.js';

export const figure = (value) =>
  Number(value.toPrecision(value < 10 ? 2 : 3)).toLocaleString('en-US');

function withSpread(values) {
  const [least, most] = [Math.min(...values), Math.max(...values)].map(figure);
  return figure(median(values)) + (least === most ? '' : ` (${least}–${most})`);
}

/**
 * A target is for the ratio of the medians or, in a row without a baseline, for the figure itself.
 * A time is infinite if its trial was cut off, and nothing is met against such a baseline.
 */
export function judge({ ours, baseline, atLeast, atMost }: any) {
  const against = baseline ? median(baseline) : 1;
  const value = median(ours) / against;
  const within = value >= (atLeast ?? -Infinity) && value <= (atMost ?? Infinity);
  return { value, met: within && Number.isFinite(value) && Number.isFinite(against) };
}

function cells(row) {
  const { measure, unit, ours, baseline, atLeast, atMost, skipped } = row;
  if (skipped) return [measure, '', `skipped: ${skipped}`, '', '', ''];
  const { value, met } = judge(row);
  const bound = atLeast ? `≥ ${atLeast}` : atMost !== undefined ? `≤ ${atMost}` : '';
  return [
    measure,
    unit,
    withSpread(ours),
    baseline ? withSpread(baseline) : '',
    baseline ? `${figure(value)}×` : '',
    `${bound}${bound && baseline ? '×' : ''}${met ? '' : `${bound && ', '}**missed**`}`,
  ];
}

/** Markdown, aligned for a terminal. */
export function table(rows) {
  const lines = [
    ['measure', 'unit', 'Ferrybox', 'baseline', 'ratio', 'target'],
    ...rows.map(cells),
  ];
  const widths = lines[0].map((_, column) => Math.max(...lines.map((line) => line[column].length)));
  lines.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  return lines
    .map((line) => `| ${line.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`)
    .join('\n');
}
