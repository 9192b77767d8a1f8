// Runs one contender, on the word of the benchmark's process.
import { existsSync, readFileSync } from 'node:fs';

const [path] = process.argv.slice(2);
// Ferrybox is plain JavaScript here, so that no compiler counts towards its memory.
const contender = path.endsWith('.js')
  ? await import(path)
  : await (await import('jiti')).createJiti(import.meta.url).import(path);

/** On Linux, `maxRSS` would be at least what the parent had when it forked. */
function peakKib() {
  if (!existsSync('/proc/self/status')) return process.resourceUsage().maxRSS;
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]);
}

let stop;
process.on('disconnect', () => process.exit(1));
process.on('message', async (message) => {
  if (message.start) stop = await contender.start(message.start);
  if (message.stop) await stop?.();
  const { userCPUTime, systemCPUTime } = process.resourceUsage();
  process.send({
    cpuMs: (userCPUTime + systemCPUTime) / 1000,
    peakMb: (peakKib() * 1024) / 1e6,
    ...contender.counts,
  });
});
process.send({});
