import { describeError, FerryboxError, formatIssues, LIMITS } from '#core';
import { isPlainObject, parseForEditing, rawDigits, withTrueLiterals } from '#core/json';
import type { ExportRow } from '#store/operating';
import { eventLine } from './format.js';

/**
 * An event as a `Redact` function sees it. A number in its payload or metadata that JavaScript would
 * round is a `RawNumber`.
 */
export interface ExportedEvent {
  id: string;
  type: string;
  schemaVersion: number;
  key: string | null;
  keyVersion: string | null;
  tombstone: boolean;
  origin: string | null;
  occurredAt: string;
  recordedAt: string;
  deliverAt: string | null;
  cancelKey?: string;
  /** It stays, whatever the hook returns. */
  cancelledAt?: string;
  metadata: Record<string, unknown>;
  payload: unknown;
}

/**
 * A function that changes each event of an export. It returns the event to write, or null to leave the
 * event out.
 */
export type Redact = (event: ExportedEvent) => ExportedEvent | null | Promise<ExportedEvent | null>;

export async function redacted(row: ExportRow, hook: Redact): Promise<ExportRow | null> {
  try {
    return await applyHook(row, hook);
  } catch (cause) {
    throw new FerryboxError(
      'invalid_request',
      `The export was stopped, because the redaction hook failed on event ${row.id}: ${describeError(cause)}. Correct the hook, and export again.`,
      { cause },
    );
  }
}

async function applyHook(row: ExportRow, hook: Redact): Promise<ExportRow | null> {
  const { metadataJson, payloadJson, ...fields } = row;
  const metadata = parseForEditing(metadataJson, 'metadata');
  const payload = parseForEditing(payloadJson, 'payload');
  const result = (await hook({
    ...fields,
    metadata: metadata.value as Record<string, unknown>,
    payload: payload.value,
  })) as ExportedEvent | null | undefined;

  if (result === null) return null;
  if (result === undefined) throw new Error('it must return the event, or null to leave it out');
  const { error } = eventLine.safeParse(result);
  if (error) throw new Error(`it returned no valid event (${formatIssues(error.issues)})`);

  const { metadata: newMetadata, payload: newPayload, ...newFields } = result;
  const newJson = bounded(payload.write(newPayload), 'payload', LIMITS.payloadBytes);
  const { literals, ...rest } = newMetadata;
  const limited = metadata.write(isPlainObject(literals) ? rest : newMetadata);
  bounded(limited, 'metadata', LIMITS.metadataBytes);
  const written = {
    ...newFields,
    ...(row.cancelledAt && { cancelledAt: row.cancelledAt }),
    metadataJson: withTrueLiterals(metadata.write(newMetadata), payloadJson, newJson),
    payloadJson: newJson,
  };
  await checkLongNumbers(row, result, hook);
  return written;
}

/**
 * A rule for `typeof value === 'number'` does not see a `RawNumber`, and would let a card number out.
 * So where one gets through, the hook is shown the event again, with plain numbers.
 */
async function checkLongNumbers(
  row: ExportRow,
  result: ExportedEvent,
  hook: Redact,
): Promise<void> {
  const passed = leavesOf([result.payload, result.metadata]).flatMap(
    (leaf) => rawDigits(leaf) ?? [],
  );
  if (passed.length === 0) return;
  const { metadataJson, payloadJson, ...fields } = row;
  const metadata = JSON.parse(metadataJson) as Record<string, unknown>;
  const payload: unknown = JSON.parse(payloadJson);
  const given = new Set(leavesOf([payload, metadata]));
  let left: Set<unknown>;
  try {
    const again = await hook({ ...fields, metadata, payload });
    left = new Set(leavesOf([again?.payload, again?.metadata]));
  } catch {
    // It counts on a RawNumber there, so it has seen it.
    return;
  }
  if (passed.some((digits) => given.has(Number(digits)) && !left.has(Number(digits)))) {
    throw new Error(
      'it hides ordinary numbers, but not a number that is too long for JavaScript, which arrives as { rawJSON }. Hide that too, or keep it as BigInt(value.rawJSON)',
    );
  }
}

function leavesOf(value: unknown): unknown[] {
  const isLeaf = typeof value !== 'object' || value === null || rawDigits(value) !== undefined;
  return isLeaf ? [value] : Object.values(value).flatMap(leavesOf);
}

function bounded(json: string, name: string, maxBytes: number): string {
  if (Buffer.byteLength(json) <= maxBytes) return json;
  throw new Error(`it made the ${name} larger than the limit of ${maxBytes} bytes`);
}
