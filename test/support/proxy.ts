import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** A TCP proxy on loopback in front of the server at `targetUrl`, with the faults of a bad network. */
export async function startProxy(targetUrl) {
  let target = new URL(targetUrl);
  const links = new Set<any>();
  let mode = 'open';
  let delayMs = 0;

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    client.on('error', () => {});
    if (mode === 'refuse' || !target) return void client.resetAndDestroy();
    const link = { sockets: [client], silent: mode === 'silent' };
    links.add(link);
    if (link.silent) return void client.resume();

    const upstream = connect({
      host: target.hostname,
      port: Number(target.port || 5432),
      noDelay: true,
    });
    upstream.on('error', () => {});
    link.sockets.push(upstream);
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      // A chain, so that bytes keep their order when the delay changes.
      let line: Promise<unknown> = Promise.resolve();
      const pass = (action) => {
        const due = performance.now() + delayMs;
        line = line.then(async () => {
          if (due > performance.now())
            await new Promise((resolve) => setTimeout(resolve, due - performance.now()));
          if (!link.silent) action();
        });
      };
      from.on('data', (chunk) => pass(() => to.write(chunk)));
      from.on('end', () => pass(() => to.end()));
      from.on('close', () => pass(() => (to.destroySoon(), links.delete(link))));
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = new URL(targetUrl);
  url.host = `127.0.0.1:${(server.address() as any).port}`;

  function cut() {
    for (const { sockets } of links) for (const socket of sockets) socket.destroy();
    links.clear();
  }

  return {
    url: url.href,
    /** Ends the connections that are open. */
    cut,
    /** Ends every connection, and each new one, until `restore()`. */
    refuse() {
      mode = 'refuse';
      cut();
    },
    /** Stops forwarding without a word. The connections that it catches stay half-open for good. */
    silence() {
      mode = 'silent';
      for (const link of links) link.silent = true;
    },
    /** Sends new connections to another server, or refuses them while that is null. */
    retarget(otherUrl) {
      target = otherUrl && new URL(otherUrl);
    },
    delay(ms) {
      delayMs = ms;
    },
    restore() {
      mode = 'open';
      delayMs = 0;
    },
    close() {
      server.close();
      cut();
    },
  };
}
