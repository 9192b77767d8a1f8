import { type Logger, Trouble } from '#core';
import { IS_COPY, openTerm, type Session, type Term } from '#store';

/** The source's term, as this relay last saw it. Nothing is sent without one. */
export class TermWatch {
  current: Term | undefined;
  readonly #copy: Trouble;
  #epoch: number | undefined;

  constructor(
    private readonly outbox: Session,
    private readonly logger: Logger,
  ) {
    this.#copy = new Trouble(logger, 'warn', 'source is a copy, and nothing is sent');
  }

  async refresh(): Promise<Term | undefined> {
    const term = await openTerm(this.outbox);
    if (!term) this.#copy.report({ reason: IS_COPY });
    else {
      this.#copy.end('source is no longer an undeclared copy');
      const { epoch } = term;
      if (epoch !== (this.#epoch ?? epoch)) this.logger.info({ epoch }, 'source began a new epoch');
      this.#epoch = epoch;
    }
    return (this.current = term);
  }
}
