import type { Setup } from '#options';
import type { Operator } from '#store/operating';

/** What every operation works with. */
export interface Context extends Setup, Operator {}
