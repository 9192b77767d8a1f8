// Loaded into each child of `npm start`, so that it stops even if its parent is killed outright.
process.once('disconnect', () => process.kill(process.pid, 'SIGTERM'));
process.channel?.unref();

export {};
