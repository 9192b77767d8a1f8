import { Agent, request } from 'node:http';
import { webhookSink } from 'ferrybox/sinks/webhook';
import { bodyOf, CONTENT_TYPE } from './bare.js';
import { startReceiver } from './start-receiver.js';

export const start = () => startReceiver('http');

const sink = ({ port, stored }) => ({
  writer: webhookSink({ url: `http://127.0.0.1:${port}/` }),
  stored,
});

function bare({ port, stored }) {
  const agent = new Agent({ keepAlive: true });
  const write = ([event]) =>
    new Promise((resolve, reject) => {
      const headers = { 'content-type': CONTENT_TYPE, 'webhook-id': event.id };
      request({ host: '127.0.0.1', port, method: 'POST', agent, headers }, (response) => {
        if (response.statusCode !== 204) reject(new Error(`Status ${response.statusCode}`));
        response.resume().on('end', resolve);
      })
        .on('error', reject)
        .end(bodyOf(event));
    });
  return { writer: { write, close: () => agent.destroy() }, stored };
}

export const cases = { webhook: { events: 10_000, sink, bare } };
