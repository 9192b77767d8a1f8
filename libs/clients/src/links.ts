import { Outage } from '#core/sink';
import { type Connector, Link } from './link.js';

/** A link for each call that runs at once. */
export class Links<Client> {
  readonly #all: Link<Client>[] = [];
  readonly #idle: Link<Client>[] = [];
  #closed = false;

  constructor(private readonly connector: Connector<Client>) {}

  async use<T>(signal: AbortSignal, work: (client: Client) => Promise<T>): Promise<T> {
    if (this.#closed) throw new Outage('The sink is closed');
    let link = this.#idle.pop();
    if (!link) this.#all.push((link = new Link(this.connector)));
    try {
      return await link.use(signal, work);
    } finally {
      this.#idle.push(link);
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.#all.map((link) => link.close()));
  }
}
