import { createRequire } from 'node:module';
import type { ClientError, Config } from '#clients/kafka';

export interface Position {
  readonly topic: string;
  readonly partition: number;
  readonly offset: number;
  readonly leaderEpoch?: number;
}

export interface Message extends Position {
  readonly value: Buffer | null;
  readonly headers?: readonly Record<string, Buffer>[];
}

export type Done<T = unknown> = (error: ClientError | null, result: T) => void;
export type MetadataRequest = Readonly<{ topic: string; allTopics: false; timeout: number }>;

/** The part of the client's `KafkaConsumer` that is used here. */
export interface NativeConsumer {
  connect(request: MetadataRequest, done: Done): void;
  getMetadata(request: MetadataRequest, done: Done): void;
  subscribe(topics: string[]): void;
  setDefaultConsumeTimeout(ms: number): void;
  consume(count: number, done: Done<Message[]>): void;
  /** Notes what to commit next. It throws for a partition that is no longer this consumer's. */
  offsetsStore(next: Position[]): void;
  /** Commits what was noted, and leaves the group. */
  disconnect(done: Done): void;
  on(event: 'event.error' | 'error', listener: (error: ClientError) => void): void;
  on(event: 'event.log', listener: (line: { fac: string; message: string }) => void): void;
}

export type ConsumerClass = new (config: Config, topicConfig: Config) => NativeConsumer;

/** The client is a native module, which Ferrybox is built and type-checked without. */
export function loadConsumer(): ConsumerClass {
  // A CommonJS bundle has no import.meta.
  const load = createRequire(import.meta.url || __filename);
  return (load('@confluentinc/kafka-javascript') as { KafkaConsumer: ConsumerClass }).KafkaConsumer;
}

/** A call of the client's, as a promise. */
export function called<T>(call: (done: Done<T>) => void): Promise<T> {
  return new Promise((resolve, reject) =>
    call((error, result) => (error ? reject(new Error(error.message)) : resolve(result))),
  );
}
