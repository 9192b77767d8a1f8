import type { IncomingMessage } from 'node:http';
import { quote } from '#core';
import { Problem } from './answer.js';

const MAX_BODY_BYTES = 65_536;

/**
 * An application's guard may trust a cookie, which a browser sends on any site's behalf. A form
 * cannot set a header, and the rest holds even where the application's CORS lets every origin in.
 */
export function refuseOtherSites({ method, headers }: IncomingMessage): void {
  const { origin, 'sec-fetch-site': site } = headers;
  // Over plain HTTP a browser sends only the origin. X-Forwarded-Host is no proof: a script can set it.
  const own = site
    ? site === 'same-origin' || site === 'none'
    : origin === undefined || (URL.canParse(origin) && new URL(origin).host === headers.host);
  if (!own)
    throw new Problem(
      403,
      'Requests from other sites are refused. Use the console at its own address. A proxy must use HTTPS, or pass the Host header on.',
    );
  if (method === 'POST' && headers['x-ferrybox-request'] !== '1') {
    throw new Problem(
      403,
      'A change needs the header "x-ferrybox-request: 1", which a form on another site cannot send.',
    );
  }
}

export function allow({ method = '' }: IncomingMessage, methods: readonly string[]): void {
  if (methods.includes(method)) return;
  throw new Problem(405, `Use ${methods[0] ?? ''} here.`, { allow: methods.join(', ') });
}

export type Parameters = Record<string, string | undefined>;

export function readParameters({ url = '' }: IncomingMessage): Parameters {
  const parameters = new URLSearchParams(/\?(.*)/s.exec(url)?.[1]);
  const repeated = [...parameters.keys()].find((name) => parameters.getAll(name).length > 1);
  if (repeated !== undefined)
    throw new Problem(400, `${quote(repeated)} is given twice. Give it once.`);
  return Object.fromEntries(parameters);
}

/** Takes `request.body` if a framework has read the stream already. */
export async function readBody(
  request: IncomingMessage & { body?: unknown },
  { example, less } = { example: '{"filter":{"key":"order/42"}}', less: 'Send a shorter filter' },
): Promise<object> {
  if (!/^application\/json\s*(;|$)/i.test(request.headers['content-type'] ?? '')) {
    throw new Problem(415, 'Send JSON, with "content-type: application/json".');
  }
  const body = request.readableEnded ? request.body : parse(await readText(request, less));
  if (typeof body === 'object' && body !== null && !Array.isArray(body)) return body;
  throw new Problem(400, `The body must be a JSON object, such as ${example}.`);
}

async function readText(request: IncomingMessage, less: string): Promise<string> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    if ((bytes += chunk.length) > MAX_BODY_BYTES) {
      throw new Problem(413, `The body is over the limit of ${MAX_BODY_BYTES} bytes. ${less}.`, {
        connection: 'close',
      });
    }
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
