import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { folder, node } from './processes.js';

/** The modules that a script loads, a line each. The build joins Ferrybox's, and names each in a comment. */
export async function loadedBy(script) {
  const dir = folder({
    'hooks.mjs': `import { appendFileSync } from 'node:fs';
      export const load = (url, context, next) => (appendFileSync(new URL('loaded', import.meta.url), url + '\\n'), next(url, context));`,
  });
  const watched = `(await import('node:module')).register('file://${dir}/hooks.mjs'); ${script}`;
  expect(await node(['--input-type=module', '-e', watched]).exited).toMatchObject({
    code: 0,
    stderr: '',
  });
  return readFileSync(join(dir, 'loaded'), 'utf8')
    .split('\n')
    .flatMap((url) =>
      url.includes('/dist/libs/')
        ? (readFileSync(new URL(url), 'utf8').match(/^\/\/ \S+\.js$/gm) ?? [])
        : url,
    )
    .join('\n');
}
