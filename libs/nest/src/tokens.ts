export const WRITER_OPTIONS = Symbol('FerryboxModule options');
export const RELAY_OPTIONS = Symbol('FerryboxRelayModule options');
