// Compiled by schemas.test.ts against the built package. Each @ts-expect-error must be needed.
import { type } from 'arktype';
import * as v from 'valibot';
import { defineEvent, defineHandler } from '../../dist/libs/ferrybox/src/index.js';

const Valibot = defineEvent({
  type: 'a',
  schema: v.object({ at: v.date(), currency: v.optional(v.string(), 'EUR') }),
  key: ({ currency }) => currency,
});
const Ark = defineEvent({
  type: 'b',
  schema: type({ at: 'Date', currency: "string = 'EUR'" }),
  key: ({ currency }) => currency,
});

Valibot.create({ at: new Date() });
Ark.create({ at: new Date() });
// @ts-expect-error -- a field of the wrong type
Valibot.create({ at: 1 });
// @ts-expect-error -- a missing field
Ark.create({});

defineHandler(Valibot, ({ payload }): [Date, string] => [payload.at, payload.currency]);
defineHandler(Ark, ({ payload }): [Date, string] => [payload.at, payload.currency]);
// @ts-expect-error -- a field that does not exist
defineHandler(Valibot, ({ payload }) => payload.total);
// @ts-expect-error -- the same
defineHandler(Ark, ({ payload }) => payload.total);
// @ts-expect-error -- no schema
defineEvent({ type: 'c', schema: { parse: String } });
