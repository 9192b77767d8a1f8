/** How far a long operation is. */
export interface Progress {
  /** Rows so far. */
  readonly done: number;
  /** From 0 to 1, if that is known. */
  readonly fraction: number | null;
}

export interface RunOptions {
  /** Stops it after the chunk that is under way. What it has done stays done. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: Progress) => void;
  /** Called now and then with what a rename, a removal or a load has to wait for. */
  readonly onWait?: (reason: string) => void;
}
