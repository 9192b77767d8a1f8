import { node } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { LIBRARIES } from './installed.js';

describeWith(LIBRARIES, "the user's code", () => {
  test("is handed each data layer's own type of transaction", async () => {
    const tsc = ['node_modules/typescript/bin/tsc', '-p', 'test/libraries/tsconfig.types.json'];
    expect(await node(tsc).exited).toMatchObject({ stdout: '', code: 0 });
  }, 180_000);
});
