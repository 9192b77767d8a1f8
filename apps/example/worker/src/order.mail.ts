import { Injectable } from '@nestjs/common';
import { type EventOf, type HandlerContext, Outage, Refusal } from 'ferrybox';
import { Handles } from 'ferrybox/nest';
import { createTransport } from 'nodemailer';
import { z } from 'zod';
import { Database } from '../../shared/src/database/database.js';
import { environment } from '../../shared/src/environment.js';
import { OrderPlaced, ReminderDue } from '../../shared/src/order.js';

const SMTP_URL = z.url({ protocol: /^smtps?$/, error: 'must be a URL such as smtp://host:25' });

/** Mails the customer when an order is placed, and when its reminder is due. */
@Injectable()
export class OrderMail {
  // Its deadlines stand in for the signal, which nodemailer does not take.
  readonly #smtp = createTransport({
    url: environment({ SMTP_URL }).SMTP_URL,
    connectionTimeout: 4000,
    greetingTimeout: 4000,
    socketTimeout: 20_000,
  });

  constructor(private readonly db: Database) {}

  @Handles('mail', OrderPlaced)
  confirm({ payload: order }: EventOf<typeof OrderPlaced>, context: HandlerContext): Promise<void> {
    const lines = order.lines.map(({ quantity, sku }) => `${quantity} x ${sku}`);
    const total = `Total: ${(order.total / 100).toFixed(2)}`;
    const text = ['Thank you for your order.', '', ...lines, '', total].join('\n');
    return this.#send(order.customerId, { subject: `Your order ${order.id}`, text }, context);
  }

  @Handles('mail', ReminderDue)
  remind({ payload }: EventOf<typeof ReminderDue>, context: HandlerContext): Promise<void> {
    const mail = {
      subject: `Reminder of ${payload.orderId}`,
      text: 'Your order is waiting for you.',
    };
    return this.#send(payload.customerId, mail, context);
  }

  async #send(
    customerId: string,
    mail: { subject: string; text: string },
    { idempotencyKey }: HandlerContext,
  ): Promise<void> {
    const { name, email } = await this.db
      .selectFrom('customers')
      .select(['name', 'email'])
      .where('id', '=', customerId)
      .executeTakeFirstOrThrow(() => new Refusal(`No customer has the id ${customerId}`));

    await this.#smtp
      .sendMail({
        from: 'shop@example.com',
        to: { name, address: email },
        ...mail,
        // Should a crash repeat the mail, this lets a mailbox see that it is the same one.
        messageId: `<${idempotencyKey}@example.com>`,
      })
      .catch((error: unknown) => {
        throw classify(error);
      });
  }
}

function classify(cause: unknown): unknown {
  const {
    command,
    code,
    responseCode = 0,
  } = cause as { command?: string; code?: string; responseCode?: number };
  if (command === 'RCPT TO' && responseCode >= 550)
    return new Refusal('The address was rejected', { cause });
  return command === 'CONN' || code === 'EAUTH'
    ? new Outage('The mail server takes no mail', { cause })
    : cause;
}
