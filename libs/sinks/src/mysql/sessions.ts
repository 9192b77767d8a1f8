import { Outage } from '#core/sink.js';
import { Link } from '../link.js';
import { Session } from './session.js';

/** A connection for each call that runs at once. */
export class Sessions {
  readonly #all: Link<Session>[] = [];
  readonly #idle: Link<Session>[] = [];
  #closed = false;

  constructor(
    private readonly address: string,
    private readonly client: object,
  ) {}

  async use(signal: AbortSignal, work: (session: Session) => Promise<void>): Promise<void> {
    if (this.#closed) throw new Outage('The sink is closed');
    const link = this.#idle.pop() ?? this.#add();
    try {
      await link.use(signal, work);
    } finally {
      this.#idle.push(link);
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.#all.map((link) => link.close()));
  }

  #add(): Link<Session> {
    const link = new Link<Session>({
      server: 'MySQL',
      connect: (onLost) => Session.open(this.address, this.client, onLost),
      destroy: (session) => session.destroy(),
    });
    this.#all.push(link);
    return link;
  }
}
