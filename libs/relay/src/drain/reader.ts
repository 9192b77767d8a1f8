import type { Blockage, Delivery, LeasedDeliveries, ReadRequest } from '#store/delivering';
import type { TermWatch } from '../term-watch.js';
import type { ByteBudget } from './byte-budget.js';
import { isHistory, laneOf } from './delivery.js';
import { checkOrder } from './order.js';
import { Starts } from './starts.js';
import type { Workload } from './workload.js';

const MAX_BUSY_ROWS = 20_000;
const CROWDING_CHECK_MS = 500;
// While live events come, history is taken in small batches, so that they never wait for a large one.
const LIVE_FOR_MS = 1000;
const HISTORY_ROWS_BESIDE_LIVE = 128;

/** Reads a batch, gives the workload what may go now, and gets the rest out of the next read's way. */
export class Reader {
  readonly starts: Starts = new Starts();
  #crowdingCheckAt = 0;
  #liveAt = -Infinity;

  /** `rows` is the most that one read should bring. */
  constructor(
    private readonly term: TermWatch,
    private readonly deliveries: LeasedDeliveries,
    private readonly workload: Workload,
    private readonly budget: ByteBudget,
    private readonly rows: number,
  ) {}

  /** Returns whether it found anything to do. What it reads is sent only while `current` holds. */
  async read(
    lanes: readonly number[],
    retries: ReadRequest['retries'],
    current: () => boolean,
  ): Promise<boolean> {
    const { busy } = this.workload;
    const rows = Math.min(this.rows, MAX_BUSY_ROWS / 2, MAX_BUSY_ROWS - busy.length);
    if (rows <= 0) return false;
    const besideLive = performance.now() - this.#liveAt < LIVE_FOR_MS;
    const historyRows = besideLive ? Math.min(rows, HISTORY_ROWS_BESIDE_LIVE) : rows;

    const send = this.workload.prepare(current);
    const advance = this.starts.prepare();
    const request = { lanes, starts: this.starts.of(lanes), rows, historyRows, retries, busy };
    const batch = await this.budget.spend(this.workload, async (bytes) => {
      const term = this.term.current;
      return term ? this.deliveries.read(term, { ...request, bytes }) : [];
    });
    if (!batch) return false;

    const { sendable, blockages, early } = checkOrder(batch);
    send(sendable);
    advance([...busy, ...batch]);
    if (sendable.some(({ queue, retry }) => !retry && !isHistory(queue)))
      this.#liveAt = performance.now();

    blockages.push(...(await this.#findCrowding(busy, batch)));
    const held = blockages.length > 0 ? await this.deliveries.hold(blockages) : 0;
    const putOff = early.length > 0 ? await this.deliveries.putOff(early) : 0;
    return sendable.length + held + putOff > 0;
  }

  /** Looks into the queues that gave the last read nothing, in the lanes that have busy deliveries. */
  async #findCrowding(busy: readonly Delivery[], batch: readonly Delivery[]): Promise<Blockage[]> {
    const now = performance.now();
    if (now < this.#crowdingCheckAt) return [];
    const suspects = this.starts.of([...new Set(busy.map(({ queue }) => laneOf(queue)))]);
    for (const { queue } of batch) suspects.delete(queue);
    if (suspects.size === 0) return [];

    const moving = now - Math.min(...this.workload.busySince().values()) < CROWDING_CHECK_MS;
    const crowding = await this.deliveries.findCrowding(suspects, busy, moving);
    this.#crowdingCheckAt = crowding.length > 0 ? 0 : performance.now() + CROWDING_CHECK_MS;
    return crowding;
  }
}
