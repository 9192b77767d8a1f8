import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { SMTPServer } from 'smtp-server';
import { LOOPBACK } from './ports.js';

export interface Mailbox {
  readonly url: string;
  close(): Promise<void>;
}

/** An SMTP server on loopback that hands each mail to `onMail`, and sends none on. */
export async function startMailbox(
  onMail: (mail: { to: string; source: string }) => void,
  port = 0,
): Promise<Mailbox> {
  const smtp = new SMTPServer({
    disabledCommands: ['AUTH', 'STARTTLS'],
    disableReverseLookup: true,
    closeTimeout: 100,
    onRcptTo({ address }, _session, done): void {
      const unknown = Object.assign(new Error('No such domain'), { responseCode: 550 });
      done(address.endsWith('.invalid') ? unknown : null);
    },
    onData(stream, { envelope }, done): void {
      text(stream).then((source) => {
        onMail({ to: envelope.rcptTo.map(({ address }) => address).join(', '), source });
        done();
      }, done);
    },
  });
  smtp.on('error', () => undefined);
  const server = smtp.listen(port, LOOPBACK);
  await once(server, 'listening');
  return {
    url: `smtp://${LOOPBACK}:${(server.address() as AddressInfo).port}`,
    close: () => new Promise((resolve) => smtp.close(resolve)),
  };
}
