import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connectAsync } from 'mqtt';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';

export const programs = { mosquitto: findProgram('mosquitto') };

export async function startMqtt() {
  const [home, port] = [serverFolder('mqtt'), await freePort()];
  const url = `mqtt://127.0.0.1:${port}`;
  writeFileSync(
    join(home, 'mosquitto.conf'),
    `listener ${port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n`,
  );
  const daemon = await startDaemon({
    command: programs.mosquitto,
    args: ['-c', 'mosquitto.conf'],
    home,
    ready: async () => (await connectAsync(url, { reconnectPeriod: 0 }, false)).endAsync(),
  });
  return { ...daemon, url };
}
