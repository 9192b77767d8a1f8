// moto is so much slower than either side that this shows little more than that both work.
// These are standard queues, as its FIFO ones slow down with each message until calls time out.
import { startMoto } from '../../sinks/servers/aws.js';
import { casesOn } from './aws.js';

export { programs } from '../../sinks/servers/aws.js';
export const start = () => startMoto();

export const cases = casesOn('moto', 400, async (moto, name) => {
  const { options, queueUrl } = await (name === 'sqs' ? moto.queue(false) : moto.topic(false));
  async function stored() {
    const { Attributes } = await moto.queues.getQueueAttributes({
      QueueUrl: queueUrl ?? options.queueUrl,
      AttributeNames: ['ApproximateNumberOfMessages'],
    });
    return Number(Attributes.ApproximateNumberOfMessages);
  }
  return { options, stored };
});
