// The server checks a unique index after each row, so values can change places only by way of others.
import {
  classify,
  type Column,
  familyOf,
  type Key,
  quoteName,
  quoteTable,
  runOnRows,
  sizeOf,
  type Table,
  type Value,
} from '#clients/mysql';
import { Misfit, Refusal } from '#core/sink';

const DAY_MS = 86_400_000;

/** For each unique index, its mapped columns outside the identity. */
export async function uniqueColumns(table: Table): Promise<Column[][]> {
  const parts = await table.session.run<
    { Key_name: string; Column_name: Value; Expression?: Value; Non_unique: number | string }[]
  >(`show index from ${quoteTable(table.name)}`);
  const unique = parts.filter(({ Non_unique }) => Number(Non_unique) === 0);
  const free = table.columns.filter((one) => !table.identity.includes(one) && !one.isGenerated);
  const has = (index: string, { name }: Column): boolean =>
    unique.some(
      ({ Key_name, Column_name, Expression }) =>
        Key_name === index && (Column_name === name || Expression?.includes(quoteName(name))),
    );
  return [...new Set(unique.map(({ Key_name }) => Key_name))]
    .map((index) => free.filter((column) => has(index, column)))
    .filter((columns) => columns.length > 0);
}

/**
 * Gives these rows a value in the column that is none of the table's and none of `coming`, until
 * they get their own. False if the column takes no such value.
 */
export async function moveAside(
  table: Table,
  column: Column,
  keys: readonly Key[],
  coming: readonly string[] = [],
): Promise<boolean> {
  const spares = await sparesFor(table, column, coming);
  // Null comes last, as rows that follow this value would lose their link.
  for (const spare of column.isNullable ? [...spares, 'null'] : spares) {
    const head = `update ${quoteTable(table.name)} set ${quoteName(column.name)} = ${spare} where`;
    await table.session.run('savepoint aside');
    try {
      await runOnRows(table, head, keys);
      return true;
    } catch (cause) {
      const error = classify(cause);
      if (!(error instanceof Refusal || error instanceof Misfit)) throw cause;
      await table.session.run('rollback to savepoint aside');
    }
  }
  return false;
}

async function sparesFor(
  table: Table,
  column: Column,
  coming: readonly string[],
): Promise<string[]> {
  const [name, family] = [quoteName(column.name), familyOf(column)];
  if (family === 'uuid') return ['uuid()'];
  if (family === 'double' || family === 'float') return ['-1e6 * rand()'];
  if (family === 'text' || family === 'bytes') {
    const size = sizeOf(column) || 255;
    const random = `left(sha2(concat(uuid(), rand()), 256), ${Math.min(size, 12)})`;
    // The old value stays in it, as a CHECK may ask for its form.
    return [`left(concat(${random}, ${name}), ${size})`];
  }
  const isTime = family === 'date' || family === 'moment';
  if (!isTime && family !== 'whole' && family !== 'decimal') return [];

  const [ends] = await table.session.run<[Record<string, Value>]>(
    `select cast(min(${name}) as char) as least, cast(max(${name}) as char) as most from ${quoteTable(table.name)}`,
  );
  const units = [...Object.values(ends), ...coming].flatMap((text) => {
    const whole = isTime ? Date.parse(text?.slice(0, 10) ?? '') / DAY_MS : text?.split('.')[0];
    return /^-?\d+$/.test(String(whole)) ? [BigInt(String(whole))] : [];
  });
  units.sort((one, other) => Number(one - other));
  // Shifted by more than their spread, the values stay apart and meet no other.
  const spread = (units.at(-1) ?? 0n) - (units[0] ?? 0n) + 2n;
  const by = isTime ? `interval ${spread} day` : `cast(${spread} as decimal(65))`;
  return [`${name} + ${by}`, `${name} - ${by}`];
}
