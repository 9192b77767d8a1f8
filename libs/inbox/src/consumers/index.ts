export { readMessage } from '../cloud-event.js';
export { outageMs } from './backoff.js';
export { type Broker, Consumer, type InboxConsumer, type Session } from './consumer.js';
export { Intake } from './intake.js';
export { consumerFields, type ConsumerOptions, type ConsumerSettings } from './options.js';
export { handlersByType } from '../inbox.js';
