import { Outage, PresumedRefusal, Refusal } from '#core/sink';

export interface Fault {
  readonly code: string;
  readonly message: string;
}

const REFUSED = new Set([
  'invalid_document_geo_field',
  'invalid_document_id',
  'invalid_vector_dimensions',
  'invalid_vectors_type',
  'malformed_payload',
  'payload_too_large',
]);
// The limit is on the fields of all documents together.
const TOO_MANY_FIELDS = new Set(['max_fields_limit_exceeded', 'document_fields_limit_reached']);
const RETRIED = new Set(['internal', 'vector_embedding_error', 'task_canceled', 'task_not_found']);

const REMEDIES: Readonly<Record<string, string>> = {
  missing_authorization_header: "Set the destination's apiKey.",
  invalid_api_key:
    'The key needs documents.*, indexes.create, indexes.get, settings.update and tasks.get, on the index and on <index>_ferrybox.',
  index_primary_key_already_exists: 'Create the index with the primary key "id".',
};

/** For the error of a request or of a task. */
export function classify({ code, message }: Fault): Error {
  const refused = `Meilisearch does not take this event. Change its settings, or omit the field, and re-drive the event: ${code}: ${message}`;
  if (REFUSED.has(code)) return new Refusal(refused);
  if (TOO_MANY_FIELDS.has(code)) return new PresumedRefusal(refused);
  const said = `Meilisearch answered ${code}: ${message} ${REMEDIES[code] ?? ''}`.trim();
  return RETRIED.has(code) ? new Error(said) : new Outage(said);
}
