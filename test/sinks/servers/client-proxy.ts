import { randomUUID } from 'node:crypto';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientProxyFactory,
  MessagePattern,
  Payload,
  RpcException,
  Transport,
} from '@nestjs/microservices';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { decoded } from '../../support/sinks.js';

/** The receiver runs in this process. */
export const programs = {};

/** Starts a Nest microservice with one controller. */
export async function startMicroservice(controller, transport) {
  @Module({ controllers: [controller] })
  class Receiver {}
  const app = await NestFactory.createMicroservice(Receiver, {
    ...transport,
    logger: false,
    abortOnError: false,
  });
  await app.listen();
  return app;
}

export function tcp(url) {
  const { hostname: host, port } = new URL(url);
  return { transport: Transport.TCP as const, options: { host, port: Number(port) } };
}

/**
 * A Nest microservice over TCP, which keeps each event of the pattern `events` and refuses the
 * payload `"refused"`. The sink is `clientProxySink(server.client(), place.options)`.
 */
export async function startClientProxy() {
  const url = `tcp://127.0.0.1:${await freePort()}`;
  const places = new Map();
  const clients = [];
  let app;

  @Controller()
  class Keeper {
    @MessagePattern('events')
    keep(@Payload() event) {
      if (event.data === 'refused') throw new RpcException({ name: 'Refusal', message: 'Never' });
      places.get(event.source).push(event);
      return { confirmed: event.id };
    }
  }

  const server = {
    url,
    async start() {
      app ??= await startMicroservice(Keeper, tcp(url));
    },
    /** Destroys the open connections, with whatever replies they are owed. */
    async stop() {
      await app?.close();
      app = undefined;
    },
    async remove() {
      for (const client of clients) client.close();
      await server.stop();
    },
    /** A new client, which `remove()` closes. */
    client(through = url) {
      clients.push(ClientProxyFactory.create(tcp(through)));
      return clients.at(-1);
    },
    async place() {
      const source = randomUUID();
      places.set(source, []);
      return {
        options: { pattern: 'events', source },
        read: async () => places.get(source).map(copyOf),
        empty: async () => places.set(source, []),
      };
    },
  };
  await server.start();
  return server;
}

export function copyOf(event) {
  const { id, type, subject = null, keyversion = null, tombstone, data } = decoded(event);
  const payloadJson = JSON.stringify(data);
  return { id, type, key: subject, keyVersion: keyversion, tombstone, payloadJson };
}
