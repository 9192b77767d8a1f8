import { appendFileSync, existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Where `.ci/install` puts what Debian does not have. */
export const TOOLS =
  process.env.FERRYBOX_TOOLS ?? fileURLToPath(new URL('../../.tools', import.meta.url));

/** The path of a program: in that folder under TOOLS if one is named, or else where systems have it. */
export const findProgram = (name, toolsFolder?) =>
  [
    ...(toolsFolder ? [join(TOOLS, toolsFolder, 'bin')] : []),
    ...process.env.PATH.split(delimiter),
    '/usr/sbin',
  ]
    .map((path) => join(path, name))
    .find(existsSync);

/**
 * `describe`, for tests that need programs, given as `{ name: path }`. If one is missing they are
 * skipped, and the run ends by saying so. In CI they fail instead.
 */
export function describeWith(programs, title, body) {
  const missing = Object.keys(programs).filter((name) => !programs[name]);
  if (missing.length === 0) return describe(title, () => void body());
  const note = `${title}: ${missing.join(' and ')} not found`;
  if (process.env.CI) return test(title, () => Promise.reject(new Error(note)));
  appendFileSync(process.env.FERRYBOX_TEST_SKIPS, `${note}\n`);
  test.skip(title, () => {});
}
