export const WRITER_OPTIONS = Symbol('FerryboxModule options');
export const WRITERS = Symbol('The writer of each outbox');
export const RELAY_OPTIONS = Symbol('FerryboxRelayModule options');
export const STARTED_AT = Symbol('When the application began to start');
export const EARLY_SCHEMA = Symbol('The schema, before any lifecycle hook');

export const INBOX_TUNING = Symbol('ferrybox inbox tuning');
