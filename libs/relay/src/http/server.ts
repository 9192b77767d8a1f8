import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { AdminRoutes } from '#admin';
import { codeOf, describeError, within } from '#core';
import { invalidConfig } from '#core/config';
import { answerProbe, type Probes } from './probes.js';

// Longer than a probe takes, so that one under way gets its answer.
const CLOSE_MS = 2000;

const MOUNTED = /^\/(console|pull)(\/.*|)$/s;

/** Serves the probes, and the admin routes and those of pull destinations if it is given any. */
export class RelayServer {
  readonly #server: Server;

  constructor(
    probes: Probes,
    private readonly mounts: Readonly<Record<'console' | 'pull', AdminRoutes | undefined>>,
  ) {
    this.#server = createServer((request, response) => {
      const path = request.url?.split('?')[0] ?? '';
      const [, mount, rest = ''] = MOUNTED.exec(path) ?? [];
      const routes = mount && mounts[mount as keyof typeof mounts];
      void (
        routes ? routes(request, response, rest) : answerProbe(probes, request, response, path)
      ).catch(() => response.destroy());
    });
  }

  /** Where a browser on this machine finds the console, if it is served. */
  get consoleUrl(): string | undefined {
    if (!this.mounts.console || !this.#server.listening) return undefined;
    const { address, family, port } = this.#server.address() as AddressInfo;
    const own = family === 'IPv6' ? `[${address}]` : address;
    return `http://${['::', '0.0.0.0'].includes(address) ? 'localhost' : own}:${port}/console/`;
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
