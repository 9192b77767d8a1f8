import { signatureOf } from '#core/config';
import type { Headers } from './headers.js';

/** The headers of Standard Webhooks, with a signature for each secret, given in base64. */
export function signedHeaders(
  id: string,
  body: string | Buffer,
  secrets: readonly string[],
): Headers {
  const timestamp = String(Math.floor(Date.now() / 1000));
  const signatures = secrets.map((secret) => signatureOf(secret, id, timestamp, body));
  return {
    'webhook-id': id,
    'webhook-timestamp': timestamp,
    ...(signatures.length > 0 && { 'webhook-signature': signatures.join(' ') }),
  };
}
