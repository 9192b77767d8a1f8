import { fork } from 'node:child_process';
import { once } from 'node:events';
import { freePort } from '../../../apps/example/dev/src/ports.js';

/** `kind` is `http`, `aws` or `nest`. */
export async function startReceiver(kind) {
  const port = await freePort();
  const child = fork(new URL('receiver.js', import.meta.url), [kind, String(port)], {
    execArgv: [],
  });
  const ended = once(child, 'exit');
  async function answer() {
    const [message] = await Promise.race([once(child, 'message'), ended.then(() => [])]);
    if (message === undefined) throw new Error('The receiver has ended');
    return message;
  }
  await answer();

  return {
    port,
    stored() {
      child.send('count');
      return answer();
    },
    async remove() {
      child.kill();
      await ended;
    },
  };
}
