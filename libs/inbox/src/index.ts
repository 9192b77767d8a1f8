export { type Answer, answerTo } from './answer.js';
export type { ConsumerStatus, InboxConsumer } from './consumers/consumer.js';
export { inboxSql } from './definitions.js';
export { Inbox, type InboxEvent, type InboxHandler, type Receipt } from './inbox.js';
export type { InboxMessage } from './message.js';
export type { InboxOptions } from './options.js';
