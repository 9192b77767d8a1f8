export { type Answer, answerTo } from './answer.js';
export { Inbox, type InboxEvent, type InboxHandler, type Receipt } from './inbox.js';
export type { InboxMessage } from './message.js';
export type { InboxOptions } from './options.js';
export { inboxSql } from './table.js';
