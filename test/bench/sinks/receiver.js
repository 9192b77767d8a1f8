// Counts what it is sent, in a process of its own: over HTTP, as SQS and SNS, or as a Nest microservice over TCP.
import { createServer } from 'node:http';

const [kind, port] = [process.argv[2], Number(process.argv[3])];
const ready = () => process.send('ready');
let count = 0;
process.on('message', () => process.send(count));
process.on('disconnect', () => process.exit());

if (kind === 'http') {
  createServer((request, response) => {
    request.resume().on('end', () => {
      count++;
      response.writeHead(204).end();
    });
  }).listen(port, '127.0.0.1', ready);
} else if (kind === 'aws') {
  const { awsStub } = await import('../../sinks/servers/aws-stub.js');
  createServer(awsStub({ take: () => count++ })).listen(port, '127.0.0.1', ready);
} else {
  const { ServerTCP } = await import('@nestjs/microservices');
  const server = new ServerTCP({ host: '127.0.0.1', port });
  server.addHandler('events', async ({ id }) => (count++, { confirmed: id }));
  server.listen(ready);
}
