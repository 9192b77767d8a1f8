/** The command ran, and the answer is no: something differs, is stuck or was left undone. */
export const NOT_WELL = 1;
export const BAD_INPUT = 2;
/** The command could not run to its end, as when a database is down. */
export const FAILED = 3;
