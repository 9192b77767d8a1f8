import { Outage, PresumedRefusal, Refusal } from '#core/sink';

export interface Fault {
  readonly type: string;
  readonly reason?: string | null;
  readonly caused_by?: Fault;
}

export const CONFLICT = 'version_conflict_engine_exception';

const UNFIT = /^(mapper|mapper_parsing|strict_dynamic_mapping|document_parsing)_exception$/;

/** The user lacks a right. */
export class Forbidden extends Outage {}

/** A shard is not there yet, as for a moment after another call has made the index. */
export class NoShard extends Outage {}

const NO_SHARD = /^(no_shard_available_action|illegal_index_shard_state|search_phase_execution)_/;

/** An error of a whole request says nothing about its events, unless there were too many bytes. */
export function ofRequest(status: number, fault: Fault): Error {
  if (status === 413) {
    return new Refusal(
      'OpenSearch does not take a request of this size. Raise http.max_content_length, and the limit of any proxy, and re-drive the event.',
    );
  }
  const message = `OpenSearch answered ${status}: ${describe(fault)}`;
  if (status === 503 && NO_SHARD.test(fault.type)) return new NoShard(message);
  return status === 403 && fault.type === 'security_exception'
    ? new Forbidden(message)
    : new Outage(message);
}

/** For one document in the answer to a bulk request. */
export function ofItem(status: number, fault: Fault): Error {
  const refused = `The index does not take this event. Change its mapping, or omit the field, and re-drive the event: ${describe(fault)}`;
  if (UNFIT.test(fault.type)) return new Refusal(refused);
  // An immense term and too many fields have this type, and so do faults of the index's set-up.
  if (fault.type === 'illegal_argument_exception' && !/pipeline with id/.test(fault.reason ?? ''))
    return new PresumedRefusal(refused);
  // An ingest pipeline can fail on one document in any way.
  if (status === 500 || /^(script|fail_processor|parse)_exception$/.test(fault.type))
    return new Error(`OpenSearch answered ${status} for this event: ${describe(fault)}`);
  return ofRequest(status, fault);
}

/** Without the values that the server quotes, as an error outlives an erasure. */
function describe({ type, reason, caused_by }: Fault): string {
  const said = (reason ?? '').replace(
    / (Preview of field's value|The prefix of the first)[^]*/,
    '',
  );
  // With no field to name, only the cause says what is wrong, and that is about a name.
  const isOfName = said === 'failed to parse' && caused_by?.type === 'illegal_argument_exception';
  const cause = isOfName ? describe(caused_by) : caused_by?.type;
  return [type, said, cause && `(${cause})`].filter(Boolean).join(' ');
}
