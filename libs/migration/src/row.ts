import { FerryboxError } from '#core';

/** A row of a CSV file or a legacy table. As text, no digit is lost and no time is shifted. */
export type TextRow = Readonly<Record<string, string | null>>;

/** This row cannot be imported as it is. The others still go in. */
export class RejectedRow extends FerryboxError {
  readonly column: string | undefined;

  constructor(message: string, options: ErrorOptions & { column?: string } = {}) {
    super('invalid_row', message, options);
    this.column = options.column;
  }
}
