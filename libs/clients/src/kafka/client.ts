import { createRequire } from 'node:module';

export type Config = Readonly<Record<string, unknown>>;

export interface ClientError {
  readonly code?: number;
  readonly message: string;
}

export type Partition = Readonly<{ id: number; replicas: number[]; isrs: number[] }>;

export interface Metadata {
  readonly brokers: readonly unknown[];
  readonly topics: readonly { partitions: Partition[] }[];
}

type AskForMetadata = (
  request: { topic: string; allTopics: boolean; timeout: number },
  done: (error: ClientError | null, metadata: Metadata) => void,
) => void;

/** The part of the client's `Producer` that the sink uses. */
export interface NativeProducer {
  connect: AskForMetadata;
  getMetadata: AskForMetadata;
  setPollInBackground(on: boolean): void;
  /** Throws if the message cannot be queued. Otherwise a delivery report follows, with `opaque`. */
  produce(
    topic: string,
    partition: null,
    value: Buffer | null,
    key: Buffer | null,
    timestamp: null,
    opaque: number,
    headers: readonly Record<string, string>[],
  ): void;
  /**
   * `disconnect` without its flush. That one throws after a failed `connect`, which leaves callbacks
   * behind that keep the producer from being collected.
   */
  _disconnect(done: () => void): void;
  on(
    event: 'delivery-report',
    listener: (error: ClientError | null, report: { opaque: number }) => void,
  ): void;
  on(
    event: 'event.log',
    listener: (line: { severity: number; fac: string; message: string }) => void,
  ): void;
  on(event: 'error', listener: (error: ClientError) => void): void;
}

/** Throws on a property that librdkafka does not know. It does not connect. */
export type ProducerClass = new (config: Config) => NativeProducer;

/** The client is a native module, which Ferrybox is built and type-checked without. */
export function loadProducer(): ProducerClass {
  // A CommonJS bundle has no import.meta.
  const load = createRequire(import.meta.url || __filename);
  return (load('@confluentinc/kafka-javascript') as { Producer: ProducerClass }).Producer;
}
