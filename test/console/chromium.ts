import { chromium } from 'playwright-core';
import { findProgram } from '../support/programs.js';

export const CHROMIUM = findProgram('chromium');

export const launchChromium = () =>
  chromium.launch({
    executablePath: CHROMIUM,
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
    ],
  });
