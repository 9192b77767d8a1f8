import { createHmac } from 'node:crypto';
import type { Headers } from './headers.js';

/** The headers of Standard Webhooks, with a signature for each secret, given in base64. */
export function signedHeaders(id: string, body: Buffer, secrets: readonly string[]): Headers {
  const timestamp = String(Math.floor(Date.now() / 1000));
  const signatures = secrets.map((secret) => {
    const hmac = createHmac('sha256', Buffer.from(secret, 'base64'));
    return `v1,${hmac.update(`${id}.${timestamp}.`).update(body).digest('base64')}`;
  });
  return {
    'webhook-id': id,
    'webhook-timestamp': timestamp,
    ...(signatures.length > 0 && { 'webhook-signature': signatures.join(' ') }),
  };
}
