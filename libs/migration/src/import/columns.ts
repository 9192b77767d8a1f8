import { isPlainObject } from '#core/json';

export const bare = (name: string): string => name.replace(/[\s_-]/g, '').toLowerCase();

/** That very name, or else the only one that differs in nothing but case, spaces, `_` and `-`. */
export function nameAmong(names: readonly string[], wanted: string): string | undefined {
  if (names.includes(wanted)) return wanted;
  const alike = names.filter((name) => bare(name) === bare(wanted));
  return alike.length === 1 ? alike[0] : undefined;
}

/** The value of the row's column that `nameAmong` finds. */
export function valueIn(row: unknown, wanted: string): unknown {
  const columns = Object(row) as Record<string, unknown>;
  const name = Object.hasOwn(columns, wanted) ? wanted : nameAmong(Object.keys(columns), wanted);
  return name === undefined ? undefined : columns[name];
}

/** Makes a function that spells a row's columns as these fields are spelt, so that `E-Mail` fills `email`. */
export function speller(fields: readonly string[]): (row: unknown) => unknown {
  // Rows nearly always have the columns of the row before.
  let [known, spelt]: [string[], string[] | undefined] = [[], undefined];
  return (row) => {
    if (fields.length === 0 || !isPlainObject(row)) return row;
    const names = Object.keys(row);
    if (names.length !== known.length || names.some((name, place) => name !== known[place])) {
      const all = names.map((name) => {
        const field = nameAmong(fields, name);
        return field !== undefined && nameAmong(names, field) === name ? field : name;
      });
      [known, spelt] = [names, all.some((name, place) => name !== names[place]) ? all : undefined];
    }
    return spelt
      ? Object.fromEntries(spelt.map((field, place) => [field, row[names[place] as string]]))
      : row;
  };
}
