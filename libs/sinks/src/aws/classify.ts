import { Outage, Refusal } from '#core/sink';

/** How errors speak of one service. */
export interface Words {
  readonly name: 'SQS' | 'SNS';
  readonly place: 'queue' | 'topic';
  /** The option that names that place. */
  readonly option: string;
  /** The IAM actions that the sink needs. */
  readonly rights: string;
}

export const MOST_BYTES = 1024 * 1024;

export class TooLarge extends Refusal {
  constructor({ name, place }: Words, options?: ErrorOptions) {
    super(
      `The message is larger than the ${name} ${place} takes. Raise its MaximumMessageSize, which can be up to ${MOST_BYTES} bytes, or leave fields out with omit. Then re-drive the event.`,
      options,
    );
  }
}

const BAD_PARAMETER = /^(InvalidParameter|ParameterValueInvalid|MissingParameter|Validation)/;

/** Tells the errors that no event would pass. The first match counts. */
function outageOf(code: string, text: string, words: Words): string | undefined {
  const { name, place, option, rights } = words;
  if (/throttl|OverLimit|RequestLimitExceeded/i.test(code))
    return `${name} is throttling requests. If that lasts, raise the quota or set a rateLimit`;
  if (/^kms/i.test(code))
    return `${name} cannot use the ${place}'s KMS key. Check that the key is enabled, and allow kms:GenerateDataKey and kms:Decrypt`;
  if (
    /QueueDoesNotExist|NonExistentQueue|^NotFound|^InvalidAddress/.test(code) ||
    (BAD_PARAMETER.test(code) && /TopicArn|QueueUrl/.test(text))
  )
    return `${name} has no such ${place}. Create it, or correct ${option} and the region`;
  if (/Token|Signature|Security|UnrecognizedClient|RequestExpired|InvalidAccessKey/.test(code))
    return `${name} does not accept the credentials. Check them, the region and this machine's clock`;
  if (/^(AccessDenied|Authorization|NotAuthorized)/.test(code))
    return `${name} denied the call. Allow ${rights} on the ${place}`;
  return undefined;
}

/** For the code of a whole request or of one entry. Gives nothing for one that it does not know. */
function judge(code: string, cause: Error, words: Words): Error | undefined {
  const { message } = cause;
  if (
    code.includes('BatchRequestTooLong') ||
    (BAD_PARAMETER.test(code) && /too long|must be shorter/i.test(message))
  )
    return new TooLarge(words, { cause });
  if (code === 'InvalidMessageContents')
    return new Refusal(`${words.name} does not take a character of the message`, { cause });
  // A topic's data protection policy denies a single message with the code of a missing right.
  if (/data identifier/i.test(message)) return rejected(cause, words);
  const outage = outageOf(code, message, words);
  if (outage) return new Outage(outage, { cause });
  return BAD_PARAMETER.test(code) ? rejected(cause, words) : undefined;
}

const rejected = (cause: Error, { name }: Words): Error =>
  new Error(`${name} did not take a message`, { cause });

/** After its first line, an error about a signature repeats the request, with the session token in it. */
const reason = (code: string, text = ''): Error => new Error(`${code}: ${text.split('\n')[0]}`);

/** For an entry that failed inside an answer of 200. */
export function classifyEntry(code: string, text: string | undefined, words: Words): Error {
  const cause = reason(code, text);
  return judge(code, cause, words) ?? rejected(cause, words);
}

/** For a request that failed as a whole, after the SDK's own retries. */
export function classify(error: unknown, words: Words): Error {
  const { name, message, $metadata } = error as Error & { $metadata?: { httpStatusCode?: number } };
  if (name === 'CredentialsProviderError') {
    return new Outage(
      'The AWS SDK found no credentials. Give the process a role or a profile, or set client.credentials',
      { cause: error },
    );
  }
  if (message === 'Region is missing')
    return new Outage('The AWS SDK knows no region. Set client.region, or AWS_REGION');
  const status = $metadata?.httpStatusCode;
  if (status === undefined) return new Outage(`Could not reach ${words.name}`, { cause: error });
  const cause = reason(name, message);
  if (status === 413) return new TooLarge(words, { cause });
  return judge(name, cause, words) ?? new Outage(`${words.name} answered ${status}`, { cause });
}
