// Preloaded into a node, this makes it one that never syncs.
int fsync(int file) { return (void)file, 0; }
int fdatasync(int file) { return (void)file, 0; }
