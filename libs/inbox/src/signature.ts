import { timingSafeEqual } from 'node:crypto';
import { FerryboxError } from '#core';
import { signatureOf } from '#core/config';
import { headersOf, type InboxMessage, isRaw } from './message.js';

/** Throws unless one of the keys signed the message, lately, as Standard Webhooks specifies. */
export function checkSignature(
  message: InboxMessage,
  keys: readonly string[],
  toleranceSeconds: number,
): void {
  const { body } = message;
  if (!isRaw(body)) {
    throw new FerryboxError(
      'invalid_config',
      'A signature can only be checked against the raw body, and this one was parsed. Pass the bytes or text as they came, or the request to inbox.verify().',
    );
  }
  const [id, timestamp, signatures] = ['webhook-id', 'webhook-timestamp', 'webhook-signature'].map(
    headersOf(message),
  );
  if (!id || !timestamp || !signatures) {
    throw unsigned(
      'The request lacks webhook-id, webhook-timestamp or webhook-signature. Give the sender a secret',
    );
  }

  const given = signatures.split(' ').map((signature) => Buffer.from(signature));
  const matches = keys.some((key) => {
    const wanted = Buffer.from(signatureOf(key, id, timestamp, body));
    return given.some((one) => one.length === wanted.length && timingSafeEqual(one, wanted));
  });
  if (!matches) {
    throw unsigned(
      'No signature matches. Give the sender and the inbox the same secret, and let nothing between them change the body',
    );
  }
  if (
    !/^\d+$/.test(timestamp) ||
    Math.abs(Date.now() / 1000 - Number(timestamp)) > toleranceSeconds
  ) {
    throw unsigned(
      `The webhook's timestamp is more than ${toleranceSeconds} s from the receiver's clock. Check both clocks`,
    );
  }
}

function unsigned(problem: string): FerryboxError {
  return new FerryboxError('invalid_signature', `${problem}.`);
}
