import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { appendJob, emptyOutbox } from '../backlog.js';
import { FERRYBOX, inTurns, waitFor } from '../measure.js';

const CALL_MS = 20;

export async function run(stage, options) {
  const trial = (count) => async () => {
    const arrived = new Set();
    let lastAt;
    const server = createServer(async (request, response) => {
      const { id }: any = await json(request);
      setTimeout(() => {
        arrived.add(id);
        lastAt = performance.now();
        response.writeHead(204).end();
      }, CALL_MS);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const url = `http://127.0.0.1:${(server.address() as any).port}`;
    const destinations = { main: { sink: 'webhook', url, concurrency: 4 } };

    const events = count * options.scaled(2500);
    const source = await emptyOutbox(stage, destinations);
    await appendJob(source, events);
    const relays = await Promise.all(Array.from({ length: count }, () => stage.launch(FERRYBOX)));
    const startedAt = performance.now();
    await Promise.all(relays.map((relay) => relay.start({ sourceUrl: source.url, destinations })));
    await waitFor('Delivery', events, () => arrived.size);

    await Promise.all(relays.map((relay) => relay.stop()));
    server.close();
    await source.drop();
    return (events * 1000) / (lastAt - startedAt);
  };

  const rates = await inTurns(options, { ours: trial(4), baseline: trial(1) });
  return [
    {
      measure: `four relays against one, at ${CALL_MS} ms a call`,
      unit: 'events/s',
      atLeast: 3,
      ...rates,
    },
  ];
}
