import type { Metric, Registry } from 'prom-client';

/** The observations of one destination. */
export class Buckets {
  /** One for each bound, and one for what is past them all. */
  readonly counts: Float64Array;
  sum = 0;

  constructor(private readonly bounds: readonly number[]) {
    this.counts = new Float64Array(bounds.length + 1);
  }

  observe(seconds: number): void {
    let index = 0;
    while (seconds > (this.bounds[index] ?? Infinity)) index++;
    this.counts[index] = (this.counts[index] ?? 0) + 1;
    this.sum += seconds;
  }
}

interface Sample {
  readonly metricName: string;
  readonly labels: Record<string, string | number>;
  readonly value: number;
}

/**
 * A histogram for each destination. prom-client's own checks and hashes the labels of every
 * observation, which takes 0.4 µs, and there is one for each event.
 */
export class Histograms {
  readonly #buckets = new Map<string, Buckets>();

  constructor(
    registry: Registry,
    private readonly name: string,
    help: string,
    private readonly bounds: readonly number[],
  ) {
    const get = (): object => ({ name, help, type: 'histogram', values: this.#samples() });
    registry.registerMetric({ name, get } as unknown as Metric);
  }

  add(destination: string): Buckets {
    const buckets = this.#buckets.get(destination) ?? new Buckets(this.bounds);
    this.#buckets.set(destination, buckets);
    return buckets;
  }

  #samples(): Sample[] {
    return [...this.#buckets].flatMap(([destination, { counts, sum }]) => {
      let total = 0;
      return [
        ...[...counts].map((count, index) => ({
          metricName: `${this.name}_bucket`,
          labels: { destination, le: this.bounds[index] ?? '+Inf' },
          value: (total += count),
        })),
        { metricName: `${this.name}_sum`, labels: { destination }, value: sum },
        { metricName: `${this.name}_count`, labels: { destination }, value: total },
      ];
    });
  }
}
