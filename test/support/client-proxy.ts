import { Controller } from '@nestjs/common';
import { ClientProxyFactory, Ctx, Payload } from '@nestjs/microservices';
import { clientProxySink } from 'ferrybox/sinks/client-proxy';
import { describeError } from '../../libs/core/src/describe-error.js';
import { Trial } from '../../libs/testing/src/conformance/trial.js';
import { copyOf, startMicroservice } from '../sinks/servers/client-proxy.js';
import { defer } from './cleanup.js';

export const confirm = ({ id }) => ({ confirmed: id });

/** A microservice whose one handler keeps the event, and then does as `handle` does. */
export async function receiver(transport, binding, handle: any = confirm) {
  const received = [];
  @Controller()
  class Receiver {
    @binding
    take(@Payload() event, @Ctx() context) {
      received.push(event);
      return handle(event, context);
    }
  }
  const app = await startMicroservice(Receiver, transport);
  defer(() => app.close());
  return received;
}

export function clientOf(transport) {
  const client = ClientProxyFactory.create(transport);
  defer(() => client.close());
  return client;
}

/** A sink, with the means to make events and to check what was `received`. */
export function trialOf(client, options = {}, received = []) {
  const sink = clientProxySink(client, options);
  defer(() => sink.close?.());
  const read = async () => received.map(copyOf);
  const fixture = { sink, read };
  return new Trial({ keeps: 'messages' } as any, fixture as any);
}

/** How a call ends: `Outage: why`. */
export const outcome = (trial, events = [trial.event('a')], timeoutMs?) =>
  trial.write(events, timeoutMs).then(
    () => 'confirmed',
    (error) => `${error.name}: ${describeError(error)}`,
  );
