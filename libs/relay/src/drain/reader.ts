import type { Blockage, Delivery, LeasedDeliveries } from '#store/delivering';
import type { TermWatch } from '../term-watch.js';
import type { ByteBudget } from './byte-budget.js';
import type { Plan } from './caution.js';
import { isHistory, laneOf } from './delivery.js';
import { checkOrder } from './order.js';
import { Starts } from './starts.js';
import type { Workload } from './workload.js';

const MAX_BUSY_ROWS = 20_000;
const CROWDING_CHECK_MS = 500;
const UNDECIDED_MS = 250;
// While live events come, history is taken in small batches, so that they never wait for a large one.
const LIVE_FOR_MS = 1000;
// Where a slow network sets the pace, more rows add little to that wait.
const BESIDE_LIVE = { fewest: 32, most: 128, perMs: 6 };

/** Fewer are no sign of a long queue, unless their calls are slow. */
const CROWDING_FROM_ROWS = 8;

export interface Reading {
  readonly batch: readonly Delivery[];
  /** It sent something, or got something out of the way. */
  readonly progressed: boolean;
}

/** Reads a batch, gives the workload what may go now, and gets the rest out of the next read's way. */
export class Reader {
  readonly starts: Starts = new Starts();
  #crowdingCheckAt = 0;
  #liveAt = -Infinity;
  #readAt = 0;
  /** Their cancellation has yet to commit. Reads pass over them for a moment, to reach what is behind them. */
  #undecided: { all: Delivery[]; until: number } = { all: [], until: 0 };

  /** `rows` is the most that one read should bring. */
  constructor(
    private readonly term: TermWatch,
    private readonly deliveries: LeasedDeliveries,
    private readonly workload: Workload,
    private readonly budget: ByteBudget,
    private readonly rows: number,
  ) {}

  /** What it reads is sent only while `current` holds. Gives nothing if there was no room to read. */
  async read(
    lanes: readonly number[],
    plan: Plan,
    current: () => boolean,
  ): Promise<Reading | undefined> {
    if (performance.now() > this.#undecided.until) this.#undecided.all = [];
    const busy = [...this.workload.busy, ...this.#undecided.all];
    const rows = Math.min(this.rows, plan.rows, MAX_BUSY_ROWS / 2, MAX_BUSY_ROWS - busy.length);
    if (rows <= 0) return undefined;
    const historyRows = Math.min(rows, this.#historyRows());
    const retryRows = plan.retryRows.map((most) => Math.min(most, rows));

    const send = this.workload.prepare(current);
    const advance = this.starts.prepare();
    const starts = await this.#startsFor(plan, lanes);
    const request = { lanes, starts, rows, historyRows, retryRows, busy };
    const batch = await this.budget.spend(this.workload, async (bytes) => {
      const term = this.term.current;
      return term ? this.deliveries.read(term, { ...request, bytes }) : [];
    });
    if (!batch) return undefined;

    const wanted = await this.#withoutCancelled(batch);
    const { sendable, blockages, early } = checkOrder(wanted);
    send(sendable, plan.takes === 'backlog');
    const fromStarts = plan.takes === 'all' || plan.takes === 'backlog';
    advance(fromStarts ? [...busy, ...batch] : []);
    if (sendable.some(({ queue, retry }) => !retry && !isHistory(queue)))
      this.#liveAt = performance.now();

    if (plan.takes === 'all') blockages.push(...(await this.#findCrowding(busy, batch)));
    const held = blockages.length > 0 ? await this.deliveries.hold(blockages) : 0;
    const putOff = early.length > 0 ? await this.deliveries.putOff(early) : 0;
    return {
      batch,
      progressed: sendable.length + held + putOff > 0 || wanted.length < batch.length,
    };
  }

  async #withoutCancelled(batch: readonly Delivery[]): Promise<readonly Delivery[]> {
    const open = batch.filter(({ cancellable }) => cancellable);
    if (open.length === 0) return batch;
    const begun = new Set(await this.deliveries.begin(open));
    const others = open.filter(({ event }) => !begun.has(event.seq));
    if (others.length > 0) {
      // Without their payloads, which count towards no budget.
      const light = others.map((one) => ({
        ...one,
        event: { ...one.event, payloadJson: '', metadataJson: '' },
      }));
      this.#undecided = {
        all: [...this.#undecided.all, ...light].slice(-MAX_BUSY_ROWS / 2),
        until: performance.now() + UNDECIDED_MS,
      };
    }
    return batch.filter(({ cancellable, event }) => !cancellable || begun.has(event.seq));
  }

  #historyRows(): number {
    const [now, last] = [performance.now(), this.#readAt];
    this.#readAt = now;
    if (now - this.#liveAt >= LIVE_FOR_MS) return Infinity;
    const { fewest, most, perMs } = BESIDE_LIVE;
    return Math.min(most, Math.max(fewest, Math.round(perMs * (now - last))));
  }

  async #startsFor(
    { takes, from = 0, unlike }: Plan,
    lanes: readonly number[],
  ): Promise<Map<number, number>> {
    if (takes === 'retry') return new Map();
    let starts = [...this.starts.of(lanes)];
    if (takes === 'arrivals') starts = starts.filter(([queue]) => !isHistory(queue));
    const queues = starts.map(([queue]) => queue);
    const lowest =
      unlike && queues.length > 0 ? await this.deliveries.lastReady(queues, unlike) : from;
    if (lowest === null) return new Map();
    return new Map(starts.map(([queue, seq]) => [queue, Math.max(seq, Number(lowest))]));
  }

  /** Looks into the queues that gave the last read nothing, in the lanes that have busy deliveries. */
  async #findCrowding(busy: readonly Delivery[], batch: readonly Delivery[]): Promise<Blockage[]> {
    const now = performance.now();
    const moving = now - this.workload.heldSince < CROWDING_CHECK_MS;
    if (now < this.#crowdingCheckAt || (moving && busy.length < CROWDING_FROM_ROWS)) return [];
    const suspects = this.starts.of([...new Set(busy.map(({ queue }) => laneOf(queue)))]);
    for (const { queue } of batch) suspects.delete(queue);
    if (suspects.size === 0) return [];

    const crowding = await this.deliveries.findCrowding(suspects, busy, moving);
    this.#crowdingCheckAt = crowding.length > 0 ? 0 : performance.now() + CROWDING_CHECK_MS;
    return crowding;
  }
}
