import { driverError } from './driver-error.js';

/**
 * The `code` of a `FerryboxError`. Later versions may add more.
 *
 * docs/reference/errors.md says what each means.
 */
export type ErrorCode =
  | 'destination_busy'
  | 'invalid_config'
  | 'invalid_contract'
  | 'invalid_event'
  | 'invalid_file'
  | 'invalid_message'
  | 'invalid_request'
  | 'invalid_row'
  | 'invalid_signature'
  | 'message_too_large'
  | 'not_found'
  | 'not_in_transaction'
  | 'not_owner'
  | 'not_permitted'
  | 'transaction_aborted'
  | 'version_conflict'
  | 'id_conflict'
  | 'history_pruned'
  | 'import_stopped'
  | 'outbox_failed'
  | 'store_failed'
  | 'schema_mismatch'
  | 'lock_timeout';

/**
 * The error that Ferrybox throws when it refuses something. Check its `code`. Errors from a driver are
 * not wrapped.
 */
export class FerryboxError extends Error {
  override readonly name = 'FerryboxError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The `code` of an error from PostgreSQL or from Node, however a data layer has wrapped it, or an empty string. */
export function codeOf(error: unknown): string {
  const code = (driverError(error) as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

/** PostgreSQL's code for a missing right. */
export const NOT_PERMITTED = '42501';

/** Whether PostgreSQL's code says that a schema, a function or a table is not there. */
export function isMissingObject(code: string): boolean {
  return ['3F000', '42883', '42P01'].includes(code);
}

export function invalidRequest(message: string): FerryboxError {
  return new FerryboxError('invalid_request', message);
}

/** For a statement that failed because an object of the outbox is not there. */
export function outdatedSchema(schema: string, cause: unknown): FerryboxError {
  return new FerryboxError(
    'schema_mismatch',
    `The outbox in schema "${schema}" is missing or out of date. Run "ferrybox migrate".`,
    { cause },
  );
}
