/** Under these, a value has one text whatever the session's settings. `db/functions/capture_triggers.sql` has the same. */
export const TEXT_SETTINGS = [
  "timezone = 'UTC'",
  "datestyle = 'ISO'",
  "intervalstyle = 'iso_8601'",
  'extra_float_digits = 1',
  "bytea_output = 'hex'",
];

export const setLocally = (...more: readonly string[]): string =>
  [...TEXT_SETTINGS, ...more].map((setting) => `set local ${setting}`).join('; ');
