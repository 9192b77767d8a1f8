import { execFileSync } from 'node:child_process';

/** Plain SQL that any client can run, without what differs from one run to the next. */
export function pgDump(program, url, ...flags) {
  return execFileSync(program, ['--no-owner', '--exclude-schema=*_jobs', ...flags, url], {
    encoding: 'utf8',
    maxBuffer: Infinity,
  })
    .replace(/^(\\(un)?restrict |-- Dumped ).*\n/gm, '')
    .replace(/^--\n-- .*\n--\n/gm, '')
    .replace(/\n{3,}(?=[A-Z]|$)/g, '\n\n')
    .trimStart();
}
