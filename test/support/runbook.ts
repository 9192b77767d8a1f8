import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { built, ROOT, start } from './processes.js';

/** The commands and statements of docs/operating/troubleshooting.md, by the heading above them. */
export const RUNBOOK = new Map(
  readFileSync(join(ROOT, 'docs/operating/troubleshooting.md'), 'utf8')
    .split(/^###? /m)
    .slice(1)
    .map((section) => [
      section.split('\n')[0],
      [...section.matchAll(/^```(\w*)\n([^]*?)\n```/gm)].flatMap(([, language, code]) =>
        language === 'sql' ? { sql: code } : code.split('\n').map((command) => ({ command })),
      ) as any[],
    ]),
);

const SHELL = `ferrybox() { '${process.execPath}' '${built('apps/cli/src/main.js')}' "$@"; }`;

/** Takes the steps of a section in turn. `values` replaces the page's examples with real ones. */
export function follow(heading, cwd) {
  const steps = [...RUNBOOK.get(heading)];
  const values = {};
  const next = (kind) =>
    Object.entries<string>(values).reduce(
      (text, [example, real]) => text.replaceAll(example, real),
      steps.shift()[kind],
    );
  return {
    steps,
    values,
    /** Gives what it printed. */
    async command(code = 0) {
      const command = next('command');
      const ended = await start('sh', ['-c', `${SHELL}; ${command}`], { cwd }).exited;
      expect({ command, ...ended }).toMatchObject({ command, code });
      return ended.stdout;
    },
    sql: (db) => db.rows(next('sql')),
  };
}
