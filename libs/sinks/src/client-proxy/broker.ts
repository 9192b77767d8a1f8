import type { Connector } from '#clients';
import type { Outgoing } from './message.js';

/** The sink's own way to a broker, which it has opened through the application's client. */
export interface BrokerLine {
  /** Resolves once the broker has the event safely. */
  publish(outgoing: Outgoing): Promise<void>;
  close(): Promise<unknown>;
}

export type Broker = Omit<Connector<BrokerLine>, 'destroy'>;
