/** A scrape as `{ 'name{labels}': value }`, without the prefix of the names and the quotes of the labels. */
export function samplesOf(text) {
  const lines = text.split('\n').filter((line) => line.startsWith('ferrybox_'));
  const pairs = lines.map((line) => line.slice('ferrybox_'.length).replaceAll('"', '').split(' '));
  return Object.fromEntries(pairs.map(([name, value]) => [name, Number(value)]));
}

export const scrape = async (relay) => samplesOf(await relay.metrics());
