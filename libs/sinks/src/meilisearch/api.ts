import { type EnqueuedTask, Meilisearch, MeilisearchApiError, type Task } from 'meilisearch';
import { pause, withDeadline } from '#core';
import { Outage } from '#core/sink';
import { classify, type Fault } from './classify.js';

// The server answers a request at once, and only its task takes long. So a dead connection shows early.
const REQUEST_MS = 8000;
const [SHORTEST_POLL_MS, LONGEST_POLL_MS] = [2, 250];

export const NO_INDEX = ['index_not_found'];
export const NO_DOCUMENT = [...NO_INDEX, 'document_not_found'];

export interface Server {
  readonly host: string;
  readonly apiKey: string | undefined;
}

/** No answer came, so the request may still arrive. */
export class Unreached extends Outage {}

/** The requests of one call. */
export class Api {
  constructor(
    private readonly server: Server,
    readonly signal: AbortSignal,
  ) {}

  async ask<T>(request: (client: Meilisearch) => Promise<T>): Promise<T> {
    return (await this.askUnless([], request)) as T;
  }

  /** Gives nothing for an error with one of these codes. */
  askUnless<T>(
    codes: readonly string[],
    request: (client: Meilisearch) => Promise<T>,
  ): Promise<T | undefined> {
    return this.#send(codes, {}, request);
  }

  /** A document as text, as the client's parser would round its numbers. */
  document(index: string, id: string): Promise<string | undefined> {
    const request = (client: Meilisearch): Promise<unknown> => client.index(index).getDocument(id);
    return this.#send(NO_DOCUMENT, { httpClient: asText }, request) as Promise<string | undefined>;
  }

  /** Gives the task's number. */
  async enqueue(request: (client: Meilisearch) => Promise<EnqueuedTask>): Promise<number> {
    return (await this.ask(request)).taskUid;
  }

  /** Waits for a task to end. Gives its error, unless it has succeeded. */
  async endOf(uid: number): Promise<Fault | undefined> {
    const startedAt = performance.now();
    for (;;) {
      const waited = performance.now() - startedAt;
      await pause(Math.min(SHORTEST_POLL_MS + waited / 10, LONGEST_POLL_MS), this.signal);
      const { status, error }: Task = await this.ask((client) => client.tasks.getTask(uid));
      if (status === 'succeeded') return undefined;
      if (status === 'failed' || status === 'canceled')
        return error ?? { code: 'task_canceled', message: `Task ${uid} was canceled.` };
    }
  }

  /** Resolves with the task's number, once it has succeeded. */
  async run(request: (client: Meilisearch) => Promise<EnqueuedTask>): Promise<number> {
    const uid = await this.enqueue(request);
    const fault = await this.endOf(uid);
    if (fault) throw classify(fault);
    return uid;
  }

  async #send<T>(
    codes: readonly string[],
    config: object,
    request: (client: Meilisearch) => Promise<T>,
  ): Promise<T | undefined> {
    // The client's types leave out `signal`, which it passes on to fetch(). No call has another way to end.
    const until = (signal: AbortSignal): object => ({ requestInit: { signal } });
    try {
      return await withDeadline(REQUEST_MS, this.signal, (signal) =>
        request(new Meilisearch({ ...this.server, ...config, ...until(signal) })),
      );
    } catch (thrown) {
      this.signal.throwIfAborted();
      const answer = [thrown, (thrown as Error).cause].find(
        (one) => one instanceof MeilisearchApiError,
      );
      // A proxy that answers for the server may yet pass the request on.
      if (!answer?.cause?.code)
        throw new Unreached('Could not reach Meilisearch', { cause: thrown });
      if (codes.includes(answer.cause.code)) return undefined;
      throw classify(answer.cause);
    }
  }
}

async function asText(...request: Parameters<typeof fetch>): Promise<string> {
  const response = await fetch(...request);
  const text = await response.text();
  if (response.ok) return text;
  throw new MeilisearchApiError(response, JSON.parse(text) as MeilisearchApiError['cause']);
}
