import { NestFactory } from '@nestjs/core';
import { WorkerModule } from './worker.module.js';

const app = await NestFactory.create(WorkerModule, {
  bodyParser: false,
  logger: ['warn', 'error'],
});
app.enableShutdownHooks(['SIGTERM', 'SIGINT'], { useProcessExit: true });
await app.listen(Number(process.env.WORKER_PORT ?? 3001), process.env.HOST ?? '127.0.0.1');
