export { checkSetup, type DestinationOptions, type FerryboxOptions, type Setup } from './setup.js';
