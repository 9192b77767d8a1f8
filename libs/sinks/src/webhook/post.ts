import http from 'node:http';
import https from 'node:https';
import { Outage } from '#core/sink.js';

export interface Answer {
  readonly status: number;
  readonly retryAfter: string | undefined;
  /** The start of the body, which often says why. */
  readonly excerpt: string;
}

/** Idle connections are dropped before the five seconds after which many servers drop them. */
export const IDLE_MS = 4000;
const CONNECT_TIMEOUT_MS = 4000;
const PROBE_AFTER_MS = 2000;
const BODY_TIMEOUT_MS = 1000;
const EXCERPT_BYTES = 2048;

/** POSTs to one URL over kept-alive connections, and follows no redirect. */
export class Poster {
  readonly #url: URL;
  readonly #client: typeof http | typeof https;
  readonly #agent: http.Agent;

  constructor(url: string) {
    this.#url = new URL(url);
    this.#client = this.#url.protocol === 'https:' ? https : http;
    this.#agent = new this.#client.Agent({ keepAlive: true, timeout: IDLE_MS });
  }

  post(headers: http.OutgoingHttpHeaders, body: string, signal: AbortSignal): Promise<Answer> {
    return new Promise((resolve, reject) => {
      const request = this.#client.request(this.#url, {
        method: 'POST',
        agent: this.#agent,
        headers,
        signal,
      });
      let connected = false;
      let answered = false;
      const timer = setTimeout(() => request.destroy(new Error('timed out')), CONNECT_TIMEOUT_MS);
      const onConnect = (): void => {
        connected = true;
        clearTimeout(timer);
        // A host that has lost the connection says so at the next probe, long before the deadline.
        request.socket?.setKeepAlive(true, PROBE_AFTER_MS);
      };

      request.on('socket', (socket) => {
        if (request.reusedSocket) onConnect();
        else socket.once(this.#client === https ? 'secureConnect' : 'connect', onConnect);
      });
      request.on('error', (cause) => {
        clearTimeout(timer);
        if (answered) return;
        reject(connected ? cause : new Outage(`Could not connect to ${this.#url.host}`, { cause }));
      });
      request.on('response', (response) => {
        answered = true;
        resolve(read(response));
      });
      request.end(body);
    });
  }

  close(): void {
    this.#agent.destroy();
  }
}

/** The status decides, so a body that is long, slow or broken is cut off and is no error. */
function read(response: http.IncomingMessage): Promise<Answer> {
  return new Promise((resolve) => {
    let body = Buffer.alloc(0);
    const timer = setTimeout(() => response.destroy(), BODY_TIMEOUT_MS);
    response.on('data', (chunk: Buffer) => {
      body = Buffer.concat([body, chunk]);
      if (body.length > EXCERPT_BYTES) response.destroy();
    });
    response.on('error', () => undefined);
    response.on('close', () => {
      clearTimeout(timer);
      resolve({
        status: response.statusCode ?? 0,
        retryAfter: response.headers['retry-after'],
        excerpt: body.toString('utf8', 0, EXCERPT_BYTES).trim(),
      });
    });
  });
}
