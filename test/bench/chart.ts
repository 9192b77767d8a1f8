import { median } from './measure.js';
import { figure } from './report.js';

const [WIDTH, LABELS, BARS, ROW] = [720, 200, 430, 32];

/** The drain rates as bars, each with a line from its slowest round to its fastest. */
export function chart(rows) {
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
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${52 + bars.length * ROW}" font-family="sans-serif" font-size="14" fill="#1f2328">
  <rect width="100%" height="100%" fill="#fff"/>
  <text x="${LABELS}" y="26" font-weight="bold">Events a second, copied into another database</text>
${shapes.join('\n')}
</svg>
`;
}
