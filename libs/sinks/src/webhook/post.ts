import http from 'node:http';
import https from 'node:https';
import type { Socket } from 'node:net';
import { urlToHttpOptions } from 'node:url';
import { CONNECT_TIMEOUT_MS } from '#clients';
import { codeOf } from '#core';
import { Outage } from '#core/sink';
import type { Headers } from './headers.js';
import type { WebhookAnswer } from './options.js';

/** Idle connections are dropped before the five seconds after which many servers drop them. */
export const IDLE_MS = 4000;
const PROBE_AFTER_MS = 2000;
const BODY_TIMEOUT_MS = 1000;
const BODY_BYTES = 64 * 1024;
const CLOSED_BY_PEER = ['ECONNRESET', 'EPIPE'];

/** A connection that had served before was closed, with no answer. */
class Stale extends Error {}

/** POSTs to one URL, and follows no redirect. */
export class Poster {
  readonly #url: URL;
  readonly #address: http.RequestOptions;
  readonly #client: typeof http | typeof https;
  readonly #pooled: http.Agent;
  readonly #fresh: http.Agent;
  // request.reusedSocket misses a socket that passes straight to a request waiting for maxSockets.
  readonly #used = new WeakSet<Socket>();
  #closed = false;

  constructor(url: string, keepAlive: boolean, options: https.AgentOptions) {
    this.#url = new URL(url);
    this.#address = urlToHttpOptions(this.#url);
    this.#client = this.#url.protocol === 'https:' ? https : http;
    // With any other delay for idle sockets, each request would pay system calls to change it twice.
    const defaults = { timeout: IDLE_MS, keepAliveMsecs: PROBE_AFTER_MS };
    this.#pooled = new this.#client.Agent({ ...defaults, ...options, keepAlive });
    this.#fresh = new this.#client.Agent({ ...options, keepAlive: false });
  }

  async post(headers: Headers, body: string | Buffer, signal: AbortSignal): Promise<WebhookAnswer> {
    try {
      return await this.#send(this.#pooled, headers, body, signal);
    } catch (error) {
      if (!(error instanceof Stale)) throw error;
      // A server may close an idle connection at any moment, which is no fault of this event.
      // The pool's other connections may be in the same state.
      return this.#send(this.#fresh, headers, body, signal);
    }
  }

  close(): void {
    this.#closed = true;
    this.#pooled.destroy();
    this.#fresh.destroy();
  }

  #send(
    agent: http.Agent,
    headers: Headers,
    body: string | Buffer,
    signal: AbortSignal,
  ): Promise<WebhookAnswer> {
    return new Promise((resolve, reject) => {
      const request = this.#open(agent, headers, signal);
      let state: 'connecting' | 'new' | 'reused' | 'answered' = 'connecting';
      let timer: NodeJS.Timeout | undefined;

      // Much cheaper than the request's own `signal` option.
      const abort = (): void => {
        reject(signal.reason as Error);
        request.destroy();
      };
      signal.addEventListener('abort', abort);
      request.on('close', () => signal.removeEventListener('abort', abort));

      request.on('socket', (socket) => {
        const onConnect = (): void => {
          state = this.#used.has(socket) ? 'reused' : 'new';
          this.#used.add(socket);
          clearTimeout(timer);
          // A host that has lost the connection says so at the next probe, long before the deadline.
          socket.setKeepAlive(true, PROBE_AFTER_MS);
        };
        if (this.#used.has(socket)) return onConnect();
        timer = setTimeout(() => request.destroy(new Error('timed out')), CONNECT_TIMEOUT_MS);
        socket.once(this.#client === https ? 'secureConnect' : 'connect', onConnect);
      });
      request.on('error', (cause) => {
        clearTimeout(timer);
        if (state === 'answered') return;
        const code = codeOf(cause);
        // In TLS 1.3, a server rejects the client's certificate after the client's handshake ends.
        if (state === 'connecting' || code.startsWith('ERR_SSL_')) reject(this.#unreachable(cause));
        else if (state === 'reused' && CLOSED_BY_PEER.includes(code))
          reject(new Stale(cause.message));
        else reject(cause);
      });
      request.on('response', (response) => {
        state = 'answered';
        resolve(read(response));
      });
      request.end(body);
    });
  }

  #open(agent: http.Agent, headers: Headers, signal: AbortSignal): http.ClientRequest {
    signal.throwIfAborted();
    if (this.#closed) throw new Outage('The sink is closed');
    try {
      const { hostname: host, port, path, auth } = this.#address;
      return this.#client.request({ host, port, path, auth, method: 'POST', agent, headers });
    } catch (cause) {
      // A key or certificate that cannot be read is thrown here.
      throw this.#unreachable(cause);
    }
  }

  #unreachable(cause: unknown): Outage {
    return new Outage(`Could not connect to ${this.#url.host}`, { cause });
  }
}

/** The status decides, so a body that is long, slow or broken is cut off and is no error. */
function read(response: http.IncomingMessage): Promise<WebhookAnswer> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = [];
    let bytes = 0;
    const timer = setTimeout(() => response.destroy(), BODY_TIMEOUT_MS);
    response.on('data', (chunk: Buffer) => {
      chunks.push(chunk);
      bytes += chunk.length;
      if (bytes > BODY_BYTES) response.destroy();
    });
    response.on('error', () => undefined);
    response.on('close', () => {
      clearTimeout(timer);
      resolve({
        status: response.statusCode ?? 0,
        headers: response.headers,
        body: Buffer.concat(chunks).toString('utf8', 0, BODY_BYTES),
        complete: response.readableEnded && bytes <= BODY_BYTES,
      });
    });
  });
}
