import type { Directory } from '#core/config';
import type { Endpoints } from '#endpoints';

/** What `FerryboxEndpointsModule` exports when it has `outboxOf`. */
export class OutboxEndpoints {
  readonly #each: Directory<Endpoints>;

  /** @internal */
  constructor(each: Directory<Endpoints>) {
    this.#each = each;
  }

  /** The endpoints of the outbox with this name. */
  get(outbox: string): Endpoints {
    return this.#each.get(outbox);
  }
}
