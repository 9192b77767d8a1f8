import { z } from 'zod';
import { type Route, ROUTES } from './routes.js';

function schemaOf(schema: z.ZodType): z.core.JSONSchema.BaseSchema {
  return z.toJSONSchema(schema, { io: 'input', target: 'openapi-3.0' });
}

function operationOf(
  { method, path, action, summary, input, status, output }: Route,
  full: string,
): object {
  const fields = Object.entries(schemaOf(input).properties ?? {});
  const inPath = [...full.matchAll(/\{(\w+)\}/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }));
  const inQuery =
    method === 'get' ? fields.map(([name, schema]) => ({ name, in: 'query', schema })) : [];
  return {
    operationId: `endpoints_${action}`,
    tags: ['Webhooks'],
    summary,
    parameters: [...inPath, ...inQuery],
    ...((method === 'post' || method === 'patch') && {
      requestBody: { required: true, content: { 'application/json': { schema: schemaOf(input) } } },
    }),
    responses: {
      [status]: {
        description: 'Done.',
        ...(output && { content: { 'application/json': { schema: schemaOf(output) } } }),
      },
      // Their bodies are made by the application's exception filters.
      400: { description: 'What is wrong with the request.' },
      403: { description: 'The request belongs to no tenant.' },
      ...(path.includes(':id') && { 404: { description: 'You have no such endpoint.' } }),
    },
  };
}

/** Describes the routes of `FerryboxEndpointsModule` in OpenAPI 3.0, as mounted at `path`. */
export function endpointsOpenApi({ path = 'endpoints' }: { path?: string } = {}): {
  openapi: string;
  info: { title: string; version: string };
  paths: Record<string, Record<string, object>>;
} {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of ROUTES) {
    const steps = `${path}/${route.path}`.split('/').filter(Boolean);
    const full = `/${steps.map((step) => step.replace(/^:(\w+)$/, '{$1}')).join('/')}`;
    (paths[full] ??= {})[route.method] = operationOf(route, full);
  }
  return { openapi: '3.0.3', info: { title: 'Webhook endpoints', version: '1' }, paths };
}
