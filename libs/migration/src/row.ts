import { FerryboxError } from '#core';

/** A row of a CSV file or a legacy table. As text, no digit is lost and no time is shifted. */
export type TextRow = Readonly<Record<string, string | null>>;

/** The error for a row that cannot be imported as it is. The other rows are still imported. */
export class RejectedRow extends FerryboxError {
  readonly column: string | undefined;

  constructor(message: string, options: ErrorOptions & { column?: string } = {}) {
    super('invalid_row', message, options);
    this.column = options.column;
  }
}
