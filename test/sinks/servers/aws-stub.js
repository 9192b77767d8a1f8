// Speaks the batch calls of SQS and SNS, and holds them to the limits that AWS documents and moto does not check.
import { Buffer } from 'node:buffer';
import { createHash, randomUUID } from 'node:crypto';
import { URLSearchParams } from 'node:url';

const XML_TEXT = /^[\t\n\r\u0020-\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]+$/u;
const ID = /^[!-~]{1,128}$/;
const tags = (fields) =>
  Object.entries(fields)
    .map(([name, value]) => `<${name}>${value}</${name}>`)
    .join('');
const members = (list) => list.map((one) => tags({ member: tags(one) })).join('');

function snsEntries(form) {
  const entries = [];
  for (let at = 1; form.has(`PublishBatchRequestEntries.member.${at}.Id`); at++) {
    const get = (name) => form.get(`PublishBatchRequestEntries.member.${at}.${name}`) ?? undefined;
    const MessageAttributes = {};
    for (let n = 1; get(`MessageAttributes.entry.${n}.Name`); n++) {
      const part = (name) => get(`MessageAttributes.entry.${n}.${name}`);
      MessageAttributes[part('Name')] = {
        DataType: part('Value.DataType'),
        StringValue: part('Value.StringValue'),
      };
    }
    entries.push({
      Id: get('Id'),
      MessageBody: get('Message'),
      MessageGroupId: get('MessageGroupId'),
      MessageDeduplicationId: get('MessageDeduplicationId'),
      MessageAttributes,
    });
  }
  return entries;
}

const bytesOf = ({ MessageBody, MessageAttributes = {} }) =>
  Object.entries(MessageAttributes).reduce(
    (sum, [name, { DataType, StringValue }]) =>
      sum + Buffer.byteLength(name + DataType + StringValue),
    Buffer.byteLength(MessageBody),
  );

function faultOf(entry, fifo) {
  const values = Object.values(entry.MessageAttributes ?? {}).map((one) => one.StringValue);
  const ids = [entry.MessageGroupId ?? '', entry.MessageDeduplicationId ?? ''];
  if (!XML_TEXT.test(entry.MessageBody)) return { Code: 'InvalidMessageContents' };
  const valid =
    values.length <= 10 &&
    values.every((value) => XML_TEXT.test(value)) &&
    (fifo ? ids.every((id) => ID.test(id)) : ids[1] === '');
  return valid ? undefined : { Code: 'InvalidParameterValue' };
}

/**
 * A listener for an HTTP server. `stub.take(entry)` gets each message that is accepted. These are optional:
 * `stub.fail()` gives a request's `{ status, code, message }`, `stub.reject(entry)` an entry's
 * `{ Code, Message }` or "omit", `stub.limit` is MaximumMessageSize, and `stub.subscriptions` lists their ARNs.
 */
export const awsStub = (stub) => async (request, response) => {
  const body = await request.toArray().then(
    (chunks) => Buffer.concat(chunks).toString(),
    () => '',
  );
  const isSqs = 'x-amz-target' in request.headers;
  const form = new URLSearchParams(isSqs ? '' : body);
  const action = form.get('Action');
  const answer = (json, xml, status = 200) =>
    response.writeHead(status).end(isSqs ? JSON.stringify(json) : xml);
  const result = (fields) => tags({ [`${action}Response`]: tags({ [`${action}Result`]: fields }) });
  const fail = ({ status = 400, code, message = 'No.' }) =>
    answer(
      { __type: `com.amazonaws.sqs#${code}`, message },
      tags({ ErrorResponse: tags({ Error: tags({ Code: code, Message: message }) }) }),
      status,
    );

  if (body === '') return response.destroy();
  const failure = stub.fail?.(action, request);
  if (failure) return fail(failure);
  if (action === 'ListSubscriptionsByTopic') {
    // One on each page.
    const [all, at] = [stub.subscriptions ?? ['arn:aws:sns:a'], Number(form.get('NextToken'))];
    const Subscriptions = members([{ SubscriptionArn: all[at] }]);
    return answer({}, result(tags({ Subscriptions, ...(all[at + 1] && { NextToken: at + 1 }) })));
  }

  const { QueueUrl: place = form.get('TopicArn'), Entries: entries = snsEntries(form) } = isSqs
    ? JSON.parse(body)
    : {};
  if (entries.length > 10) return fail({ code: 'TooManyEntriesInBatchRequest' });
  if (new Set(entries.map(({ Id }) => Id)).size < entries.length)
    return fail({ code: 'BatchEntryIdsNotDistinct' });
  if (entries.reduce((sum, one) => sum + bytesOf(one), 0) > (stub.limit ?? 2 ** (isSqs ? 20 : 18)))
    return fail({ code: 'BatchRequestTooLong' });

  const [Successful, Failed] = [[], []];
  for (const entry of entries) {
    const { Id, MessageBody } = entry;
    const fault = stub.reject?.(entry) ?? faultOf(entry, place.endsWith('.fifo'));
    if (fault === 'omit') continue;
    if (fault) {
      Failed.push({ Id, SenderFault: true, ...fault });
      continue;
    }
    stub.take(entry);
    const MD5OfMessageBody = createHash('md5').update(MessageBody).digest('hex');
    Successful.push({ Id, MessageId: randomUUID(), ...(isSqs && { MD5OfMessageBody }) });
  }
  answer(
    { Successful, Failed },
    result(tags({ Successful: members(Successful), Failed: members(Failed) })),
  );
};
