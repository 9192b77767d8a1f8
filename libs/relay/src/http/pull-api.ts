import { z } from 'zod';

const MOST_MESSAGES = 1000;

const receipts = z
  .array(z.string().max(100))
  .max(MOST_MESSAGES)
  .describe('As "receive" gave them.');

/** What each route under `/pull/<destination>/` takes. */
export const REQUESTS = {
  receive: z.strictObject({
    max: z.int().min(1).max(MOST_MESSAGES).default(100).describe('The most messages.'),
    waitMs: z
      .int()
      .min(0)
      .max(60_000)
      .default(20_000)
      .describe('How long to wait if there is none.'),
    holdMs: z
      .int()
      .min(1)
      .max(3_600_000)
      .default(30_000)
      .describe('The time to answer. After it, a message is handed out again.'),
  }),
  ack: z.strictObject({ receipts }),
  nack: z.strictObject({
    receipts,
    error: z.string().max(2000).optional().describe('Why, for the operator.'),
    retryAfterMs: z
      .int()
      .min(0)
      .max(30 * 86_400_000)
      .optional()
      .describe('Not before this time has passed.'),
    refuse: z.boolean().optional().describe('Fails the events, until an operator re-drives them.'),
  }),
};

const answered = z.object({
  unknown: z
    .array(z.string())
    .describe('The receipts that had no effect, as they are wrong or no longer count.'),
});

const ANSWERS = {
  receive: z.object({
    messages: z.array(
      z.object({
        receipt: z.string(),
        event: z
          .looseObject({
            specversion: z.literal('1.0'),
            id: z.string(),
            source: z.string(),
            type: z.string(),
            subject: z.string().optional(),
            data: z.unknown(),
          })
          .describe('A structured CloudEvent. Its subject is the key, and its data the payload.'),
      }),
    ),
  }),
  ack: answered,
  nack: answered,
};

const SUMMARIES = {
  receive: 'Take messages, no two of which have the same key',
  ack: 'Confirm messages',
  nack: 'Give messages back, with an error',
};

const problem = z.object({ title: z.string(), status: z.int(), detail: z.string() });

function contentOf(schema: z.ZodType, type = 'application/json'): object {
  return { [type]: { schema: z.toJSONSchema(schema, { io: 'input', target: 'openapi-3.0' }) } };
}

export function describeRoutes(): object {
  const paths = (['receive', 'ack', 'nack'] as const).map((action): [string, object] => [
    `/{destination}/${action}`,
    {
      post: {
        operationId: action,
        summary: SUMMARIES[action],
        parameters: [
          { name: 'destination', in: 'path', required: true, schema: { type: 'string' } },
          {
            name: 'outbox',
            in: 'query',
            description: 'Needed only if the token opens several outboxes.',
            schema: { type: 'string' },
          },
        ],
        requestBody: { required: true, content: contentOf(REQUESTS[action]) },
        responses: {
          200: { description: 'Done.', content: contentOf(ANSWERS[action]) },
          default: {
            description: 'What is wrong. Try again after a 429 or a 503.',
            content: contentOf(problem, 'application/problem+json'),
          },
        },
      },
    },
  ]);
  return {
    openapi: '3.0.3',
    info: { title: 'Ferrybox pull destinations', version: '1' },
    servers: [{ url: '.' }],
    security: [{ token: [] }],
    components: { securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
    paths: Object.fromEntries(paths),
  };
}
