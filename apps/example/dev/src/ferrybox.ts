// `npm run ferrybox`: the command, with the configuration and the databases of a running `npm start`.
import { fileURLToPath } from 'node:url';
import { NOT_RUNNING, readRunning } from './state.js';

const env = readRunning()?.env;
if (!env) {
  console.error(NOT_RUNNING);
  process.exit(2);
}
Object.assign(process.env, env);
process.env.FERRYBOX_CONFIG = fileURLToPath(
  new URL('../../worker/src/outbox.options.js', import.meta.url),
);
await import('../../../cli/src/main.js');
