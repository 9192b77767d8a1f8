// `npm run sql` and `npm run sql:reports`: SQL on the databases of a running `npm start`.
import pg from 'pg';
import { describeError, printable } from '#core';
import { NOT_RUNNING, readRunning } from './state.js';

type Result = pg.QueryArrayResult<(string | null)[]>;

function show({ fields, rows, command, rowCount }: Result): string {
  if (fields.length === 0) return `${command} ${rowCount ?? ''}`.trim();
  const table = [fields.map(({ name }) => name), ...rows].map((row) =>
    row.map((cell) => printable(cell ?? '')),
  );
  const widths = fields.map((_, column) =>
    table.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0),
  );
  const lines = table.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join(' | ')
      .trimEnd(),
  );
  lines.splice(1, 0, widths.map((width) => '-'.repeat(width)).join('-+-'));
  return [...lines, `(${rows.length} ${rows.length === 1 ? 'row' : 'rows'})`].join('\n');
}

async function run(database: string | undefined, text: string): Promise<void> {
  if (text === '')
    throw new Error('Give a statement, as in: npm run -s sql "select * from outbox.events"');
  const running = readRunning();
  if (!running?.databaseUrl) throw new Error(NOT_RUNNING);

  const client = new pg.Client(database === 'reports' ? running.reportsUrl : running.databaseUrl);
  client.on('notice', ({ message }) => console.log(`NOTICE: ${printable(message ?? '')}`));
  await client.connect();
  try {
    const types = { getTypeParser: () => String } as pg.CustomTypesConfig;
    const results: Result | Result[] = await client.query({ text, rowMode: 'array', types });
    for (const result of [results].flat()) console.log(show(result));
  } finally {
    await client.end();
  }
}

const [database, ...words] = process.argv.slice(2);
await run(database, words.join(' ').trim()).catch((error: unknown) => {
  const { hint } = error as { hint?: string };
  console.error(describeError(error) + (hint ? `\nHINT: ${printable(hint)}` : ''));
  process.exitCode = 1;
});
