import { type ChannelModel, connect, type SocketOptions } from 'amqplib';
import { CONNECT_TIMEOUT_MS } from '../link.js';
import { explainHandshake } from './classify.js';

// Nothing waits on a blocked or idle connection, so only heartbeats can show that it has gone half-open.
const HEARTBEAT_SECONDS = '5';

export interface Connection {
  readonly model: ChannelModel;
  /** Lets go at once, without waiting for the server. */
  destroy(): void;
}

export async function openConnection(
  address: string,
  client: SocketOptions,
  onLost: (cause?: unknown) => void,
): Promise<Connection> {
  const url = new URL(address);
  if (!url.searchParams.has('heartbeat')) url.searchParams.set('heartbeat', HEARTBEAT_SECONDS);
  // The client only ever ends its socket politely, which a silent server never answers.
  const socket = new AbortController();
  const options = {
    noDelay: true,
    clientProperties: { connection_name: 'ferrybox' },
    ...client,
    signal: socket.signal,
  };
  const timer = setTimeout(() => socket.abort(), CONNECT_TIMEOUT_MS);
  try {
    const model = await connect(url.href, options);
    model.on('error', onLost).on('close', onLost);
    return {
      model,
      destroy() {
        // The goodbye spares the server's log a warning. Its answer is not waited for.
        model.close().catch(() => undefined);
        socket.abort();
      },
    };
  } catch (error) {
    throw explainHandshake(error);
  } finally {
    clearTimeout(timer);
  }
}
