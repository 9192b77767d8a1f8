import { ClientProxyFactory, Transport } from '@nestjs/microservices';
import { lastValueFrom } from 'rxjs';
import { clientProxySink } from 'ferrybox/sinks/client-proxy';
import { attributesOf } from './bare.js';
import { startReceiver } from './start-receiver.js';

export const start = () => startReceiver('nest');

const clientFor = (port) =>
  ClientProxyFactory.create({ transport: Transport.TCP, options: { host: '127.0.0.1', port } });

// Over TCP, only a request shows that an event arrived.
function sink({ port, stored }) {
  const client = clientFor(port);
  const writer = clientProxySink(client, { mode: 'request', pattern: 'events' });
  return { writer: { ...writer, close: () => client.close() }, stored };
}

function bare({ port, stored }) {
  const client = clientFor(port);
  const messageOf = (event) =>
    Object.assign(attributesOf(event), { data: JSON.parse(event.payloadJson) });
  const write = ([event]) => lastValueFrom(client.send('events', messageOf(event)));
  return { writer: { write, close: () => client.close() }, stored };
}

export const cases = { 'client-proxy (TCP, request)': { events: 10_000, sink, bare } };
