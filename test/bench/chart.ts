import { median } from './measure.js';
import { figure } from './report.js';

const [WIDTH, LABELS, BARS, ROW] = [720, 200, 430, 32];

/** The drain rates as bars, each with a line from its slowest round to its fastest. */
function drain(rows) {
  const bars = [
    { name: 'Ferrybox', rates: rows[0].ours },
    ...rows.map(({ measure, baseline }) => ({
      name: measure.split('against ')[1],
      rates: baseline,
    })),
  ].toSorted((a, b) => median(b.rates) - median(a.rates));
  const fastest = Math.max(...bars.flatMap(({ rates }) => rates));
  const x = (rate) => Math.round(LABELS + (rate / fastest) * BARS);

  const shapes = bars.map(({ name, rates }, index) => {
    const y = 56 + index * ROW;
    const [least, most] = [x(Math.min(...rates)), x(Math.max(...rates))];
    return `  <text x="${LABELS - 10}" y="${y + 5}" text-anchor="end">${name}</text>
  <path d="M${LABELS} ${y}H${x(median(rates))}" stroke="${name === 'Ferrybox' ? '#2f81f7' : '#afb8c1'}" stroke-width="22"/>
  <path d="M${least} ${y}H${most}" stroke="#1f2328"/>
  <text x="${most + 8}" y="${y + 5}">${figure(median(rates))}</text>`;
  });
  return svg(
    52 + bars.length * ROW,
    LABELS,
    'Events a second, copied into another database',
    shapes,
  );
}

const [LEFT, RIGHT, TOP, BOTTOM] = [70, 500, 50, 290];
const COLOURS = ['#2f81f7', '#6e7781', '#1a7f37'];

/** Latency against rate, both on logarithmic scales: a solid line for each p50, and a dashed one for its p99. */
function latency(rows) {
  const points = rows.flatMap((row) => row.points ?? []).filter(({ ms }) => Number.isFinite(ms));
  const distinct = (field): any[] => [...new Set(points.map((point) => point[field]))];
  const scale = (least, most, from, to) => (value) =>
    Math.round(from + ((to - from) * Math.log(value / least)) / (Math.log(most / least) || 1));
  const [rates, powers] = [distinct('rate'), distinct('ms').map(Math.log10)];
  const [low, high] = [Math.floor(Math.min(...powers)), Math.ceil(Math.max(...powers))];
  const x = scale(Math.min(...rates), Math.max(...rates), LEFT + 20, RIGHT - 20);
  const y = scale(10 ** low, 10 ** high, BOTTOM, TOP);

  const ticks = Array.from({ length: high - low + 1 }, (_, n) => 10 ** (low + n))
    .flatMap((ms) => [ms, 3 * ms])
    .slice(0, -1);
  const axes = [
    ...ticks.map(
      (ms) => `  <path d="M${LEFT} ${y(ms)}H${RIGHT}" stroke="#d0d7de"/>
  <text x="${LEFT - 8}" y="${y(ms) + 5}" text-anchor="end">${figure(ms)}</text>`,
    ),
    ...rates.map(
      (rate) => `  <text x="${x(rate)}" y="${BOTTOM + 22}" text-anchor="middle">${rate}</text>`,
    ),
    `  <text x="${(LEFT + RIGHT) / 2}" y="${BOTTOM + 44}" text-anchor="middle">events a second</text>`,
  ];
  const lines = distinct('name').flatMap((name, index) =>
    ['p50', 'p99'].map((field, dashed) => {
      const own = points.filter((point) => point.name === name && point.field === field);
      const path = own.map(({ rate, ms }) => `${x(rate)},${y(ms)}`).join(' ');
      const pen = `fill="none" stroke="${COLOURS[index]}" ${dashed ? 'stroke-dasharray="4 4"' : 'stroke-width="3"'}`;
      const keyY = TOP + 10 + index * 56 + dashed * 22;
      return `  <polyline points="${path}" ${pen}/>
  <path d="M${RIGHT + 12} ${keyY}h24" ${pen}/>
  <text x="${RIGHT + 42}" y="${keyY + 5}">${name}, ${field}</text>`;
    }),
  );
  return svg(BOTTOM + 58, LEFT, 'Milliseconds from a commit to that of its copy', [
    ...axes,
    ...lines,
  ]);
}

function svg(height, titleX, title, shapes) {
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="14" fill="#1f2328">
  <rect width="100%" height="100%" fill="#fff"/>
  <text x="${titleX}" y="26" font-weight="bold">${title}</text>
${shapes.join('\n')}
</svg>
`;
}

export const CHARTS = { drain, latency };
