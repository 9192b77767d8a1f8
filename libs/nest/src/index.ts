export { Outbox } from '#core/writer/outbox.js';
export { Inbox, type InboxMessage } from '#inbox/index.js';
export { FerryboxInboxModule } from './ferrybox-inbox.module.js';
export { FerryboxRelayModule } from './ferrybox-relay.module.js';
export { FerryboxModule } from './ferrybox.module.js';
export { Handles, Projects } from './handles.js';
export { OutboxHealth } from './outbox-health.js';
export { RelayHealth } from './relay-health.js';
export { Webhook } from './webhook.js';
