import { z } from 'zod';

/** Accepts a confirmation that does not show that the event is safe. Default false. */
export const allowDataLossOption = z.boolean().default(false);

/** Ends the remedies in an error that this option would silence. */
export const OR_MAY_LOSE = 'If losing events is acceptable, set allowDataLoss';
