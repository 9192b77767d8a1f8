import type { Type } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { isA } from '#core';
import { invalidConfig } from '#core/config';
import type { Pipeline } from './admit.js';
import { type Binding, type Extras, nameOf } from './binding.js';
import { Dispatcher } from './dispatcher.js';
import { adaptKafka, type KafkaServer } from './kafka.js';
import { adaptRabbitmq, type RabbitmqServer } from './rabbitmq.js';
import { findReceivers, type Host, type Receiver, type Route } from './routes.js';

/** The part of Nest's `Server` that is used here. */
interface Server {
  addHandler(pattern: unknown, handler: Pipeline, isEvent?: boolean, extras?: Extras): void;
  getHandlers(): Map<unknown, unknown>;
  listen(...args: unknown[]): unknown;
  close(): unknown;
}

const watched = new WeakSet<ModulesContainer>();

/** Puts the inbox between each of an application's microservice servers and its `@Receives` methods. */
export function watchServers(modules: ModulesContainer, hostClass: Type<Host>): void {
  if (watched.has(modules)) return;
  watched.add(modules);
  if (!('getRpcTargetRegistry' in (modules as object))) {
    throw invalidConfig('@Receives() needs Nest 11.2 or later. Upgrade the @nestjs packages');
  }
  modules.getRpcTargetRegistry<Server>().subscribe((server) => {
    try {
      takeOver(server, findReceivers(modules, hostClass));
    } catch (error) {
      // Thrown here, it would be an uncaught exception and not a failure to start.
      server.listen = (): never => {
        throw error;
      };
    }
  });
}

function takeOver(server: Server, receivers: Map<Binding, Receiver>): void {
  const addHandler = server.addHandler.bind(server);
  const listen = server.listen.bind(server);
  const routes: Route[] = [];

  // Several methods can share a pattern, where Nest would keep only the last.
  server.addHandler = (pattern, pipeline, isEvent, extras): void => {
    if (!extras?.ferrybox) return addHandler(pattern, pipeline, isEvent, extras);
    for (const binding of extras.ferrybox.filter((one) => one.pattern === pattern))
      routes.push({ ...(receivers.get(binding) as Receiver), pipeline });
  };

  server.listen = (...args): unknown => {
    Object.assign(server, { addHandler, listen });
    if (routes.length > 0) serve(server, routes);
    return listen(...args);
  };
}

function serve(server: Server, routes: readonly Route[]): void {
  const dispatcher = new Dispatcher(routes);
  let handle = dispatcher.request;
  if (isA(server, 'ServerRMQ'))
    handle = adaptRabbitmq(server as Server & RabbitmqServer, dispatcher);
  if (isA(server, 'ServerKafka')) handle = adaptKafka(server as Server & KafkaServer, dispatcher);

  const textOf = ({ binding: { pattern } }: Route): string =>
    pattern instanceof RegExp ? String(pattern) : JSON.stringify(pattern);
  for (const [text, { binding }] of new Map(routes.map((route) => [textOf(route), route]))) {
    const onPattern = routes.filter((route) => textOf(route) === text);
    const before = server.getHandlers().size;
    server.addHandler(binding.pattern, (data, context) => handle(data, context, onPattern));
    if (server.getHandlers().size > before) continue;
    throw invalidConfig(
      `${nameOf(binding)} has @Receives() for the pattern ${text}, which a method without it also handles. Give both @Receives(), or each a pattern of its own`,
    );
  }

  // Nest closes a server before it calls any shutdown hook, and Kafka's waits for a held message.
  const close = server.close.bind(server);
  server.close = async (): Promise<unknown> => {
    await dispatcher.stop();
    return close();
  };
}
