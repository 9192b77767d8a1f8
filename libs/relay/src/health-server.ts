import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { invalidConfig } from '#core/config/setting.js';
import { within } from '#core/deadline.js';
import { describeError } from '#core/describe-error.js';
import { codeOf } from '#core/errors.js';
import type { Check } from '#core/health.js';

// Longer than a probe takes, so that one under way gets its answer.
const CLOSE_MS = 2000;

export type Checks = Readonly<Record<string, Check>>;

export interface Probes {
  /** Fails only if the relay itself is stuck, never because a database or destination is down. */
  live(): Checks;
  /** Fails while the relay cannot deliver, for a reason other than a destination. */
  ready(): Promise<Checks>;
}

/** Serves `/health/live` and `/health/ready`, in the shape of a terminus answer. */
export class HealthServer {
  readonly #server: Server;

  constructor(probes: Probes) {
    const routes = new Map<string, () => Checks | Promise<Checks>>([
      ['/health/live', () => probes.live()],
      ['/health/ready', () => probes.ready()],
    ]);
    this.#server = createServer((request, response) => {
      const answer = (status: number, type: string, body: object): void => {
        response.writeHead(status, {
          'content-type': type,
          'cache-control': 'no-store',
          allow: 'GET, HEAD',
          connection: 'close',
        });
        response.end(JSON.stringify(body));
      };
      const problem = (status: number, title: string): void => {
        const detail = `This server answers GET on ${[...routes.keys()].join(' and ')}.`;
        answer(status, 'application/problem+json', { title, status, detail });
      };

      const probe = routes.get(request.url?.split('?')[0] ?? '');
      if (!probe) return problem(404, 'Not Found');
      if (request.method !== 'GET' && request.method !== 'HEAD')
        return problem(405, 'Method Not Allowed');
      void Promise.resolve(probe()).then((details) => {
        const up = Object.values(details).every(({ status }) => status === 'up');
        answer(up ? 200 : 503, 'application/json', { status: up ? 'ok' : 'error', details });
      });
    });
  }

  /** Returns the port, which the system picks if `port` is 0. */
  async listen({ port, host }: { port: number; host?: string }): Promise<number> {
    try {
      await once(this.#server.listen(port, host), 'listening');
    } catch (error) {
      throw invalidConfig(
        codeOf(error) === 'EADDRINUSE'
          ? `http.port ${port} is in use. Stop what is listening there, or choose another port`
          : `http cannot be served (${describeError(error)}). Choose another host or port`,
      );
    }
    return (this.#server.address() as AddressInfo).port;
  }

  async close(): Promise<void> {
    if (!this.#server.listening) return;
    const closed = once(this.#server.close(), 'close');
    await within(CLOSE_MS, closed).catch(() => this.#server.closeAllConnections());
  }
}
