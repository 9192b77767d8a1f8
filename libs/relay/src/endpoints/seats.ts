import { describeError } from '#core';
import { EndpointDrain, type Family } from './endpoint-drain.js';

/** While others wait, an endpoint that has had its seat for this long gives it up. */
const TURN_MS = 1000;
/** An endpoint keeps its seat, and so its connections, for this long after its last work. */
const LINGER_MS = 4000;

interface Claim {
  readonly lane: number;
  readonly failing: boolean;
}

/** The endpoints that have a drain at present, and those that wait for one. No other takes any memory. */
export class Seats {
  readonly #drains = new Map<string, EndpointDrain>();
  /** Their rows are being read. */
  readonly #opening = new Map<string, Claim>();
  readonly #waiting = new Map<string, Claim>();
  /** They turned out to be resting or disabled. Until the next sweep, their new events are no reason to ask again. */
  readonly #refused = new Set<string>();

  constructor(
    private readonly family: Family,
    private readonly mayUse: (lane: number) => boolean,
    private readonly onChange: () => void,
  ) {}

  get drains(): EndpointDrain[] {
    return [...this.#drains.values()];
  }

  get crowded(): boolean {
    return this.#waiting.size > 0;
  }

  get(name: string): EndpointDrain | undefined {
    return this.#drains.get(name);
  }

  /** Gives the endpoint a drain, now or in its turn. */
  claim(name: string, claim: Claim): void {
    if (this.#drains.has(name) || this.#opening.has(name) || !this.mayUse(claim.lane)) return;
    if (this.#refused.has(name)) return this.family.stir();
    const { size } = this.#waiting;
    this.#waiting.set(name, claim);
    if (size === 0 || (!claim.failing && this.#taken < this.#seats)) this.#admit();
    if (size === 0 && this.crowded) this.onChange();
  }

  forgetRefusals(): void {
    this.#refused.clear();
  }

  /** Frees the seats of those that are idle, and of those whose turn is over. */
  tidy(): void {
    const now = performance.now();
    // Other destinations and outboxes do not wait: they take their share, and leave these above theirs.
    let wanted = Math.max(this.#waiting.size, this.#taken - this.#seats);
    for (const drain of this.#drains.values()) {
      if (!this.mayUse(drain.lane) || (drain.idle && now - drain.activeAt > LINGER_MS))
        drain.stop();
      // One that hangs would keep its seat anyway, and so makes no room.
      else if (now - drain.openedAt > TURN_MS && !drain.stopping && wanted > 0) {
        drain.stop();
        if (now - drain.callingSince < TURN_MS) wanted--;
      }
    }
    this.#admit();
  }

  get #taken(): number {
    return this.#drains.size + this.#opening.size;
  }

  get #seats(): number {
    return this.family.source.hall.seatsFor(this);
  }

  #admit(): void {
    this.family.source.hall.note(this, this.#taken);
    let failing: number | undefined;
    for (const [name, claim] of this.#waiting) {
      if (this.mayUse(claim.lane)) {
        if (this.#taken >= this.#seats) return this.#dismissIdle();
        // Those that are known to fail get half of the seats at most.
        if (claim.failing && (failing = (failing ?? this.#countFailing()) + 1) > this.#seats / 2)
          continue;
        void this.#open(name, claim);
      }
      this.#waiting.delete(name);
    }
  }

  #countFailing(): number {
    const all = [...this.drains.map(({ endpoint }) => endpoint), ...this.#opening.values()];
    return all.filter(({ failing }) => failing).length;
  }

  #dismissIdle(): void {
    let wanted = this.#waiting.size;
    for (const drain of this.#drains.values()) {
      if (!drain.idle) continue;
      drain.stop();
      if (--wanted === 0) break;
    }
  }

  async #open(name: string, claim: Claim): Promise<void> {
    const { records, trouble, stir } = this.family;
    this.#opening.set(name, claim);
    this.family.source.hall.note(this, this.#taken);
    const endpoint = await records
      .open(name)
      .catch((error: unknown) => trouble.report({ error: describeError(error) }));
    this.#opening.delete(name);

    // The claim's lane may come from a ring, which is only a hint.
    if (endpoint && this.mayUse(endpoint.lane)) {
      const { lane, failing } = endpoint;
      const drain = new EndpointDrain(this.family, name, lane, endpoint);
      this.#drains.set(name, drain);
      if (this.#drains.size === 1) this.onChange();
      await drain.run();
      this.#drains.delete(name);
      if (drain.unfinished) this.#waiting.set(name, { lane, failing });
      if (!this.mayUse(lane)) this.onChange();
    } else {
      this.#refused.add(name);
      // A sweep tells when its rest ends, and what it has missed.
      stir();
    }
    this.#admit();
  }
}
