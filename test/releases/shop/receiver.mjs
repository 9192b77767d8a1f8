import { createServer } from 'node:http';
import { answerTo, Inbox } from 'ferrybox/inbox';
import pg from 'pg';
import { Saved } from './events.mjs';

const db = new pg.Pool({ connectionString: process.env.REPORTS_URL });
const inbox = new Inbox({ db, consumer: 'billing', secret: { env: 'SECRET' } });
const bill = inbox.handler(Saved, ({ id }, trx) =>
  trx.query('insert into billed values ($1)', [id]),
);

createServer(async (request, response) => {
  try {
    response.end(await inbox.receive(await inbox.verify(request), bill));
  } catch (error) {
    console.error(error);
    const { status, headers, message } = answerTo(error);
    response.writeHead(status, headers).end(message);
  }
}).listen(Number(process.env.INBOX_PORT), '127.0.0.1', () => console.log('listening'));
