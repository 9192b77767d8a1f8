import type { SettingRule } from '#core/config';

export const QUEUE_URL: SettingRule = {
  test: (url) =>
    /^https?:\/\/[^/?#@\s]+(\/[^/?#\s]+)+\/[\w-]+(\.fifo)?$/.test(url) && URL.canParse(url),
  wanted: "a queue's URL, such as https://sqs.eu-west-1.amazonaws.com/123456789012/orders.fifo",
};

const PUBLIC_HOST = /^sqs\.[^.]+\.amazonaws\.com(\.cn)?$/;
const REGION = /(?:^|\.)([a-z]{2,4}(?:-[a-z]+)+-\d+)\./;

/**
 * The SDK's options that a queue's URL implies. Left alone, the SDK signs for the process's region
 * whatever the queue's, and prints a warning for each request to another host than it expects.
 */
export function impliedBy(queueUrl: string): Record<string, unknown> {
  const { hostname, origin } = new URL(queueUrl);
  const [, region] = REGION.exec(hostname) ?? [];
  return {
    useQueueUrlAsEndpoint: false,
    ...(region && { region }),
    // For a public one the SDK picks the host, so that its settings for FIPS and IPv6 apply.
    ...(!PUBLIC_HOST.test(hostname) && { endpoint: origin }),
  };
}
