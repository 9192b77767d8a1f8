import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';
import { LOOPBACK } from './ports.js';

/** Plays the other end of the shop's webhook: it checks each signature and prints what arrived. */
export async function startPartner(secret: string): Promise<Server> {
  const webhook = new Webhook(secret);
  const server = createServer((request, response) => {
    text(request)
      .then((body) => {
        const headers = request.headers as Record<string, string>;
        const { type, subject } = webhook.verify(body, headers) as {
          type: string;
          subject: string;
        };
        console.log(`partner: received ${type} for ${subject}`);
        response.writeHead(204).end();
      })
      .catch(() => response.writeHead(401).end());
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  return server;
}
