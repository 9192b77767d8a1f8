import { createHash } from 'node:crypto';
import {
  BadRequestException,
  createParamDecorator,
  type ExecutionContext,
  Injectable,
  UnprocessableEntityException,
} from '@nestjs/common';
import { ApiHeader } from '@nestjs/swagger';
import type { Request } from 'express';
import { transaction } from 'ferrybox';
import { Database, type Trx } from '../../../shared/src/database/database.js';

/** The request's `Idempotency-Key`, if it has one. */
export const IdempotencyKey = createParamDecorator((_: unknown, context: ExecutionContext) => {
  const key = context.switchToHttp().getRequest<Request>().get('idempotency-key');
  if (key === undefined || /^[ -~]{1,255}$/.test(key)) return key;
  throw new BadRequestException(
    'Idempotency-Key must be 1 to 255 ASCII characters, such as a UUID.',
  );
});

export function ApiIdempotent(): MethodDecorator {
  const description = 'A repeat with the same key gets the first answer and changes nothing.';
  return ApiHeader({ name: 'Idempotency-Key', required: false, description });
}

@Injectable()
export class Idempotency {
  constructor(private readonly db: Database) {}

  /**
   * Runs `work` in a transaction, once per key. The key commits with the work and its events, and a
   * repeat that arrives meanwhile waits for that on the key's row.
   */
  once<T>(key: string | undefined, request: unknown, work: (trx: Trx) => Promise<T>): Promise<T> {
    if (key === undefined) return transaction(this.db, work);
    const fingerprint = createHash('sha256').update(JSON.stringify(request)).digest('hex');

    return transaction(this.db, async (trx) => {
      const first = await trx
        .insertInto('idempotencyKeys')
        .values({ key, fingerprint })
        .onConflict((conflict) => conflict.column('key').doUpdateSet({ key }))
        .returningAll()
        .executeTakeFirstOrThrow();
      if (first.fingerprint !== fingerprint) {
        throw new UnprocessableEntityException(
          'This Idempotency-Key was used for another request. Use a new one.',
        );
      }
      if (first.response !== null) return JSON.parse(first.response) as T;

      const result = await work(trx);
      await trx
        .updateTable('idempotencyKeys')
        .set({ response: JSON.stringify(result) })
        .where('key', '=', key)
        .execute();
      return result;
    });
  }
}
