// Spreadsheets and reports put sums and notes below their rows, in the same columns.

const TOTAL =
  /^(?:(?:grand|sub)[ -]?)?(?:totals?|sum|total (?:général|general|geral)|totale|totaal|totalt|summe|summa|gesamt(?:summe|ergebnis)?|razem|suma|итого|всего|合计|总计|合計|総計)(?:\s*\(.*\))?\s*:?$/iu;
// As a spreadsheet shows one, with any separators, a sign, or a currency.
const AMOUNT = /^(?:[A-Z]{3} )?[-+−(\p{Sc}\s]*\d[\d\s.,'’]*[)%\p{Sc}\s-]*(?:[A-Z]{3}|rows?)?$/u;

export interface Footer {
  readonly place: number;
  readonly kind: 'a totals row' | 'a note';
}

/** Whether these cells look like no record. `above` are those of the last row that was one. */
export function footerIn(
  cells: readonly string[],
  above: readonly string[] | undefined,
): Footer | undefined {
  const place = cells.findIndex((cell) => cell.trim() !== '');
  const label = cells[place]?.trim() ?? '';
  // Most rows end here, as they start with an id.
  const isTotal = TOTAL.test(label);
  if (!isTotal && !(label.includes(' ') && above?.[place]?.trim().includes(' ') === false))
    return undefined;

  const rest = cells.slice(place + 1).filter((cell) => cell.trim() !== '');
  if (isTotal && cells.length > 1 && rest.every((cell) => AMOUNT.test(cell.trim())))
    return { place, kind: 'a totals row' };
  return place === 0 && rest.length === 0 && cells.length > 2
    ? { place, kind: 'a note' }
    : undefined;
}
