import { freePort } from '../../apps/example/dev/src/ports.js';
import { get } from './http.js';
import { built, node } from './processes.js';
import { eventually } from './wait.js';

export const ADA = { name: 'Ada', email: 'ada@example.com' };
export const TEA = [{ sku: 'tea', quantity: 2, unitPrice: 450 }];

/** Starts the built `api` or `worker` as a process, and waits until it is ready. */
export async function startApp(name, env) {
  const port = String(await freePort());
  const app = node([built(`apps/example/${name}/src/main.js`)], {
    env: { ...env, PORT: port, WORKER_PORT: port },
  });
  const origin = `http://127.0.0.1:${port}`;
  await eventually(async () =>
    expect({
      stderr: app.stderr,
      ...(await get(`${origin}/health/ready`).catch(() => ({}))),
    }).toMatchObject({ status: 200 }),
  );
  return Object.assign(app, { origin, send: sender(origin) });
}

export const sender =
  (origin) =>
  async (method, path, body?, headers = {}) => {
    const response = await fetch(origin + path, {
      method,
      headers: { 'content-type': 'application/json', ...headers },
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
    const text = await response.text();
    return {
      status: response.status,
      type: response.headers.get('content-type'),
      body: text && JSON.parse(text),
    };
  };
