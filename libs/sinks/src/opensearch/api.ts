import type { Agent } from 'node:http';
import { Client, errors, Serializer } from '@opensearch-project/opensearch';
import type { Connector } from '#clients';
import { Outage } from '#core/sink';
import { type Fault, ofRequest } from './classify.js';

/** Leaves answers as text. The client's own parser rounds numbers, and rejects a field named `__proto__`. */
class AsText extends Serializer {
  override deserialize(json: string): string {
    return json;
  }
}

export function connector(node: string, options: object): Connector<Client> {
  return {
    server: 'OpenSearch',
    connect: () =>
      Promise.resolve(new Client({ ...options, node, maxRetries: 0, Serializer: AsText })),
    destroy(client) {
      // close() alone would wait for the answers to open requests.
      for (const connection of client.connectionPool.connections)
        (connection as { agent?: Agent }).agent?.destroy();
      void client.close();
    },
  };
}

interface Request {
  readonly query?: Readonly<Record<string, string | number | boolean>>;
  readonly body?: object;
  readonly bulkBody?: string;
  /** The types of error that are an answer too. They give `undefined`. */
  readonly unless?: readonly string[];
}

export const NO_INDEX = ['index_not_found_exception'];

/** The requests of one call. */
export class Api {
  constructor(
    private readonly client: Client,
    private readonly signal: AbortSignal,
    private readonly timeoutMs: number,
  ) {}

  async json<T>(method: string, path: string, request: Request = {}): Promise<T | undefined> {
    const text = await this.text(method, path, request);
    return text === undefined ? undefined : (JSON.parse(text) as T);
  }

  async text(method: string, path: string, request: Request): Promise<string | undefined> {
    this.signal.throwIfAborted();
    const { query: querystring, body, bulkBody, unless = [] } = request;
    try {
      const answer = await this.client.transport.request(
        { method, path: `/${path}`, querystring, body, bulkBody },
        { requestTimeout: Math.ceil(this.timeoutMs) },
      );
      return answer.body as string;
    } catch (error) {
      this.signal.throwIfAborted();
      // These have the request and its headers with them, so none becomes a cause.
      if (error instanceof errors.TimeoutError) {
        // eslint-disable-next-line preserve-caught-error
        throw new Error(`OpenSearch did not answer within ${this.timeoutMs} ms`);
      }
      if (!(error instanceof errors.ResponseError))
        throw new Outage(`Could not reach OpenSearch: ${(error as Error).message}`);
      const fault = faultIn(error.body);
      if (unless.includes(fault.type)) return undefined;
      throw ofRequest(error.statusCode, fault);
    }
  }
}

/** A proxy, and some of the server's routes, answer in other forms. */
function faultIn(body: unknown): Fault {
  try {
    const { error } = JSON.parse(body as string) as { error: Fault | string };
    if (typeof error === 'string') return { type: '', reason: error };
    return { ...error, type: error.type };
  } catch {
    return { type: '', reason: String(body).slice(0, 200) };
  }
}
