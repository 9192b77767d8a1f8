import type { Database } from '#core/database/database.js';
import type { Logger } from '#core/logger.js';
import { IS_COPY, openTerm, type Term } from '#core/term.js';
import { Trouble } from './trouble.js';

/** The source's term, as this relay last saw it. Nothing is sent without one. */
export class TermWatch {
  current: Term | undefined;
  readonly #copy: Trouble;
  #epoch: number | undefined;

  constructor(
    private readonly db: Database,
    private readonly schema: string,
    private readonly logger: Logger,
  ) {
    this.#copy = new Trouble(logger, 'warn', 'source is a copy, and nothing is sent');
  }

  async refresh(): Promise<Term | undefined> {
    const term = await openTerm(this.db, this.schema);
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
