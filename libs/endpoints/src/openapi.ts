import { z } from 'zod';
import { type Route, ROUTES } from './routes.js';

const problem = z.object({ title: z.string(), status: z.int(), detail: z.string() });

function schemaOf(schema: z.ZodType): z.core.JSONSchema.BaseSchema {
  return z.toJSONSchema(schema, { io: 'input', target: 'openapi-3.0' });
}

function operationOf({ method, path, action, summary, input, status, output }: Route): object {
  const fields = Object.entries(schemaOf(input).properties ?? {});
  const inPath = { name: 'id', in: 'path', required: true, schema: { type: 'string' } };
  const inQuery = method === 'get' ? fields.map(([name, schema]) => ({ name, in: 'query', schema })) : [];
  return {
    operationId: `endpoints_${action}`,
    tags: ['Webhooks'],
    summary,
    parameters: [...(path.includes(':id') ? [inPath] : []), ...inQuery],
    ...((method === 'post' || method === 'patch') && {
      requestBody: { required: true, content: { 'application/json': { schema: schemaOf(input) } } },
    }),
    responses: {
      [status]: {
        description: 'Done.',
        ...(output && { content: { 'application/json': { schema: schemaOf(output) } } }),
      },
      default: {
        description: 'What is wrong. Try again after a 503.',
        content: { 'application/problem+json': { schema: schemaOf(problem) } },
      },
    },
  };
}

/** The routes of `FerryboxEndpointsModule` in OpenAPI 3.0, as mounted at `path`. */
export function endpointsOpenApi({ path = 'endpoints' }: { path?: string } = {}): {
  openapi: string;
  info: { title: string; version: string };
  paths: Record<string, Record<string, object>>;
} {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of ROUTES) {
    const steps = `${path}/${route.path}`.split('/').filter(Boolean);
    const full = `/${steps.map((step) => step.replace(/^:(\w+)$/, '{$1}')).join('/')}`;
    (paths[full] ??= {})[route.method] = operationOf(route);
  }
  return { openapi: '3.0.3', info: { title: 'Webhook endpoints', version: '1' }, paths };
}
