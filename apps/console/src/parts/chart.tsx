import type { TargetedPointerEvent, VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Sample } from '#store/reports';
import { clock, perSecond, span } from '../format.js';

// The least tops keep a lag of half a second from looking like a mountain.
const MEASURES = {
  lagSeconds: { format: span, tops: [10, 30, 60, 120, 300, 600, 1200, 1800, 3600] },
  rate: { format: perSecond, tops: [1, 2, 5, 10, 20, 30, 50, 100, 150, 200, 300, 500, 1000] },
};

const HEIGHT = 100;

interface ChartProps {
  readonly label: string;
  readonly samples: readonly Sample[];
  readonly measure: keyof typeof MEASURES;
  readonly tone: string;
  readonly axes?: boolean;
}

/** Ten minutes of one measure. Pointing at it shows a sample's value. */
export function Chart({ label, samples, measure, tone, axes }: ChartProps): VNode {
  const [pointed, point] = useState<number | null>(null);
  const { format, tops } = MEASURES[measure];
  const values = samples.map((sample) => sample[measure]);
  const peak = Math.max(0, ...values);
  const largest = Math.max(...tops);
  const top = tops.find((one) => one >= peak) ?? Math.ceil(peak / largest) * largest;
  const width = values.length - 1;
  const y = (value = 0): string => (HEIGHT * (1 - value / top)).toFixed(1);
  const line = values.map((value, x) => `${x},${y(value)}`).join(' ');
  const marked = pointed ?? width;
  const sample = pointed === null ? undefined : samples[pointed];

  function follow({ currentTarget, clientX }: TargetedPointerEvent<SVGSVGElement>): void {
    const box = currentTarget.getBoundingClientRect();
    point(Math.min(width, Math.max(0, Math.round(((clientX - box.left) / box.width) * width))));
  }

  return (
    <div class={`chart ${tone} ${axes ? 'with-axes' : ''}`}>
      <svg
        viewBox={`0 0 ${width} ${HEIGHT}`}
        preserveAspectRatio="none"
        role="img"
        aria-label={`${label}: at most ${format(peak)} in the last ten minutes`}
        onPointerMove={follow}
        onPointerLeave={() => point(null)}
      >
        {axes && <path class="grid" d={`M0,0H${width}M0,${HEIGHT / 2}H${width}`} />}
        <polygon points={`0,${HEIGHT} ${line} ${width},${HEIGHT}`} />
        <polyline points={line} />
        {sample && <path class="grid" d={`M${marked},0V${HEIGHT}`} />}
        <path class="dot" d={`M${marked},${y(values[marked])}h0`} />
      </svg>
      {axes && (
        <>
          <div class="y-axis" aria-hidden="true">
            {[top, top / 2, 0].map((value) => (
              <span>{format(value).replace(/ 0.$/, '')}</span>
            ))}
          </div>
          <div class="x-axis" aria-hidden="true">
            <span>10m ago</span>
            <span>5m ago</span>
            <span>now</span>
          </div>
        </>
      )}
      {sample && (
        <span class="tip">
          <b>{format(sample[measure])}</b> at {clock(sample.at)} UTC
        </span>
      )}
    </div>
  );
}
