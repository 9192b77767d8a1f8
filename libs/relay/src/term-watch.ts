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
    this.#copy = new Trouble(
      logger,
      'warn',
      'the source database is a copy, so nothing is sent until you run "ferrybox restored" on it, with --separate if the original still runs',
    );
  }

  async refresh(): Promise<Term | undefined> {
    const term = await openTerm(this.outbox);
    if (!term) this.#copy.report({ reason: IS_COPY });
    else {
      this.#copy.end('the source database is no longer an undeclared copy, so delivery continues');
      const { epoch } = term;
      if (epoch !== (this.#epoch ?? epoch)) this.logger.info({ epoch }, 'source began a new epoch');
      this.#epoch = epoch;
    }
    return (this.current = term);
  }
}
