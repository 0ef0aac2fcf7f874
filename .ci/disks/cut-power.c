// Shuts down the ext4 file systems at the given mount points with no flush, all at once. Whatever
// had not been synced is gone when they are mounted again, as after a power cut.
#include <fcntl.h>
#include <linux/major.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#define SHUTDOWN _IOR('X', 125, uint32_t)
#define NO_LOG_FLUSH 2

static int cut(const char *path) {
    struct stat status;
    uint32_t flags = NO_LOG_FLUSH;
    int directory = open(path, O_RDONLY | O_DIRECTORY);
    if (directory < 0 || fstat(directory, &status) != 0) {
        perror(path);
        return 1;
    }
    // Had a mount failed, the path would be on the machine's own disk.
    if (major(status.st_dev) != LOOP_MAJOR) {
        fprintf(stderr, "%s is not on a loop device\n", path);
        return 1;
    }
    if (ioctl(directory, SHUTDOWN, &flags) != 0) {
        perror(path);
        return 1;
    }
    return 0;
}

int main(int count, char **paths) {
    int failed = 0, status;
    for (int index = 1; index < count; index++) {
        pid_t child = fork();
        if (child == 0) return cut(paths[index]);
        failed |= child < 0;
    }
    while (wait(&status) > 0) failed |= status != 0;
    return failed;
}
