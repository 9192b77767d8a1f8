// Runs one contender, on the word of the benchmark's process.
const [path] = process.argv.slice(2);
// Ferrybox is plain JavaScript here, so that no compiler counts towards its memory.
const contender = path.endsWith('.js')
  ? await import(path)
  : await (await import('jiti')).createJiti(import.meta.url).import(path);

let stop;
process.on('disconnect', () => process.exit(1));
process.on('message', async (message) => {
  if (message.start) stop = await contender.start(message.start);
  if (message.stop) await stop?.();
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  process.send({ cpuMs: (userCPUTime + systemCPUTime) / 1000, peakMb: (maxRSS * 1024) / 1e6 });
});
process.send({});
