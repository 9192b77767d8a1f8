import { delimiter, dirname } from 'node:path';
import { LIBRARIES } from '../libraries/installed.js';
import { folder, ROOT, start } from '../support/processes.js';
import { findProgram } from '../support/programs.js';

const NEWEST_NODE = findProgram('node', 'nodejs');

export const NEEDS = { ...LIBRARIES, 'Node 24': NEWEST_NODE?.includes('nodejs') };
export const PATIENCE_MS = 600_000;

/** Without what this project's own test run has put there. */
const OUTSIDE = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) =>
      /^(NODE_PATH|NODE_ENV|JEST_WORKER_ID|npm_(package|lifecycle|config_local)_.*)$/.test(name),
    )
    .map((name) => [name, undefined]),
);
const PATH = process.env.PATH.split(delimiter).filter((path) => !path.startsWith(ROOT));

/** An environment for the Node that runs the tests, and one for the newest. */
export const NODES = [process.execPath, NEWEST_NODE ?? ''].map((node) => ({
  ...OUTSIDE,
  PATH: [dirname(node), ...PATH].join(delimiter),
}));

/** Runs a command that must succeed, and gives all that it printed. */
export async function run(command, cwd, env = NODES[0]) {
  const { code, stdout, stderr } = await start('sh', ['-c', command], { cwd, env }).exited;
  if (code !== 0) throw new Error(`"${command}" exited with ${code}:\n${stdout}${stderr}`);
  return stdout + stderr;
}

/** Without its scripts, as the build is done and other tests are using it. */
export async function tarball() {
  const home = folder();
  const name = await run(`npm pack --silent --ignore-scripts --pack-destination '${home}'`, ROOT);
  return `${home}/${name.trim()}`;
}

export const install = (cwd, ...packages) =>
  run(`npm install --prefer-offline --no-audit --no-fund '${packages.join("' '")}'`, cwd, {
    ...NODES[0],
    NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS,
  });
