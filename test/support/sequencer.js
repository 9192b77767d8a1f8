import { relative } from 'node:path';
import Sequencer from '@jest/test-sequencer';

// These test the chaos checker, the model and the benchmark, or take minutes to build an old release.
const NIGHTLY = /test.(sabotage|bench.run|releases.from-git)/;
// These spend their time on processes, other servers, a browser, the registry or a matrix of cases.
const SYSTEM =
  /test.(chaos.(chaos|cluster)|console|consumers|docs|e2e|faults|inbox|libraries|matrix|migration|model|pull|releases|sinks)\b/;
// With no times from an earlier run, Jest goes by size, and would leave these short files for last.
const LONG = /test.(chaos|model|sabotage|consumers|e2e.migration)/;

const laneOf = (path) => (NIGHTLY.test(path) ? 'nightly' : SYSTEM.test(path) ? 'system' : 'quick');

/** Runs the lanes in FERRYBOX_LANES, or whatever files were asked for by name. */
export default class Lanes extends Sequencer {
  constructor(options) {
    super(options);
    const lanes = (process.env.FERRYBOX_LANES ?? 'quick').split(',');
    const named = options.globalConfig.testPathPatterns.isSet();
    this.wanted = ({ path }) =>
      named || lanes.includes(laneOf(relative(options.globalConfig.rootDir, path)));
  }

  async sort(tests) {
    const sorted = await super.sort(tests.filter(this.wanted));
    return sorted.toSorted((a, b) => LONG.test(b.path) - LONG.test(a.path));
  }
}
