import type { IncomingMessage } from 'node:http';
import { finished } from 'node:stream';
import { FerryboxError } from '#core';
import { checkSize, isRaw } from './message.js';

/** Node's request or Express's, or one that wraps it as `raw`. */
export type WebhookRequest = IncomingMessage | { readonly raw: IncomingMessage };

/** The body as it was sent: from a parser that kept it, or else from the connection. */
export async function readRequest(
  request: WebhookRequest,
  maxBytes: number,
): Promise<{ body: string | Uint8Array; headers: object }> {
  const stream = 'raw' in request ? request.raw : request;
  const { headers } = stream;
  if (!stream.readableDidRead && !stream.readableEnded) {
    return { body: await collect(stream, maxBytes), headers };
  }
  const { rawBody, body } = request as { rawBody?: unknown; body?: unknown };
  const kept = [rawBody, body].find(isRaw);
  if (kept !== undefined) return { body: kept, headers };
  throw new FerryboxError(
    'invalid_config',
    "The signature needs the raw body, which a body parser has taken. Keep parsers off this route's content type, or in Nest pass { rawBody: true } to NestFactory.create().",
  );
}

/** Past the limit it discards what comes, as closing the connection would lose the answer. */
async function collect(stream: IncomingMessage, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  await new Promise<void>((resolve, reject) => {
    stream.on('data', (chunk: Buffer) => {
      bytes += chunk.length;
      if (bytes > maxBytes) resolve();
      else chunks.push(chunk);
    });
    finished(stream.resume(), (error) => (error ? reject(error) : resolve()));
  });
  checkSize(bytes, maxBytes);
  return Buffer.concat(chunks);
}
