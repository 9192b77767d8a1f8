import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { endpointsOpenApi } from 'ferrybox/endpoints';
import { z } from 'zod';
import { ApiModule } from './api.module.js';
import { SUBSCRIPTIONS_PATH } from './customers/subscriptions.js';
import { hasSubscriptions } from '../../shared/src/subscriptions.js';
import { environment } from '../../shared/src/environment.js';
import { BODY_LIMIT, Problem } from '../../shared/src/problem.filter.js';

const { PORT, HOST } = environment({
  HOST: z.string().default('127.0.0.1'),
  PORT: z.coerce.number().int().min(0).max(65_535).default(3000),
});
const app = await NestFactory.create<NestExpressApplication>(ApiModule, {
  bodyParser: false,
  logger: ['warn', 'error'],
});
app.useBodyParser('json', { limit: BODY_LIMIT });
app.enableShutdownHooks(['SIGTERM', 'SIGINT'], { useProcessExit: true });

const problem = z.toJSONSchema(Problem, { target: 'openapi-3.0' }) as object;
const openApi = new DocumentBuilder()
  .setTitle('Shop')
  .setDescription('Every change is stored with its event in one transaction.')
  .addGlobalResponse({
    status: '4XX',
    description: 'What is wrong with the request.',
    content: { 'application/problem+json': { schema: problem } },
  })
  .build();
const document = SwaggerModule.createDocument(app, openApi);
if (hasSubscriptions())
  Object.assign(document.paths, endpointsOpenApi({ path: SUBSCRIPTIONS_PATH }).paths);
SwaggerModule.setup('docs', app, document, { jsonDocumentUrl: 'openapi.json' });

await app.listen(PORT, HOST);
