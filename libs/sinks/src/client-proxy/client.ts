import { invalidConfig } from '#core/config';

export interface Subscribable {
  subscribe(observer: {
    next?(value: unknown): void;
    error(error: unknown): void;
    complete(): void;
  }): { unsubscribe(): void };
}

/** The part of Nest's `ClientProxy` that the sink uses. */
export interface ClientProxyLike {
  connect(): Promise<unknown>;
  close(): unknown;
  emit(pattern: unknown, data: unknown): Subscribable;
  send(pattern: unknown, data: unknown): Subscribable;
  unwrap?(): unknown;
}

const METHODS = ['connect', 'close', 'emit', 'send'];

export function checkClient(client: ClientProxyLike): void {
  const given = Object(client) as Record<string, unknown>;
  if (METHODS.some((name) => typeof given[name] !== 'function')) {
    throw invalidConfig(
      'clientProxySink() takes a ClientProxy as its first argument. Inject one that ClientsModule provides',
    );
  }
  if (typeof given.getService === 'function') {
    throw invalidConfig(
      "Nest's gRPC client can neither emit nor send. Call its service from a handler instead",
    );
  }
}

/** The options that the application gave its client. */
export function optionsOf<Options>(client: ClientProxyLike): Partial<Options> {
  return (client as { options?: Options }).options ?? {};
}

/**
 * What the client would hand to its broker's library for an `emit`, which is not sent. So routing,
 * serializers and headers stay Nest's, while the sink publishes with the guarantees that Nest leaves out.
 * `members` stands in for the client's connection, and passes what it is given to `keep`.
 */
export function rehearse<Packet>(
  client: ClientProxyLike,
  { to, message }: { to: unknown; message: unknown },
  members: (keep: (packet: Packet) => void) => object,
): Promise<Packet> {
  return new Promise((resolve, reject) => {
    const own = { connect: () => Promise.resolve(), ...members(resolve) };
    const standIn = Object.create(client, Object.getOwnPropertyDescriptors(own)) as ClientProxyLike;
    standIn.emit(to, message).subscribe({
      error: reject,
      complete: () =>
        reject(
          new Error(
            "This ClientProxy does not emit in the same way as Nest's own, so Ferrybox cannot get a confirmation. Use mode 'request'",
          ),
        ),
    });
  });
}
