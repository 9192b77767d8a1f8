import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

/** On the clock of the server's commit timestamps. */
export const now = () => performance.timeOrigin + performance.now();

/** A webhook's receiver in this process. `answer` gives the status for an event. */
export async function startHook(answer: any = () => 204) {
  const server = createServer(async (request, response) => {
    const event: any = await json(request).catch(() => undefined);
    if (!event) return;
    const status = await answer(event);
    if (status >= 300) hook.errors++;
    else if (!hook.confirmed.has(event.id)) hook.confirmed.set(event.id, now());
    response.writeHead(status).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const hook = {
    destination: { sink: 'webhook', url: `http://127.0.0.1:${(server.address() as any).port}` },
    /** When each id was first accepted. */
    confirmed: new Map<string, number>(),
    errors: 0,
    arrivals() {
      const times = [...hook.confirmed.values()];
      return { count: times.length, first: times[0], last: times.at(-1) };
    },
    close: () => void server.close().closeAllConnections(),
  };
  return hook;
}
