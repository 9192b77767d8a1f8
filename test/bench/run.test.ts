import { defer } from '../support/cleanup.js';
import { node } from '../support/processes.js';

test('the benchmark runs, and prints a rate for Ferrybox and its baseline', async () => {
  const flags = 'drain --no-peers --rounds 1 --scale 0.02'.split(' ');
  const run = node(['node_modules/jiti/lib/jiti-cli.mjs', 'test/bench/main.ts', ...flags]);
  defer(() => (run.kill('SIGTERM'), run.exited));
  expect(await run.exited).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/bare copy \| events\/s \| [\d,]+ +\| [\d,]+ +\| [\d.]+×/),
  });
});
