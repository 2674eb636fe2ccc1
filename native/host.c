/* Mount calls that Python lacks. */
#include "host.h"

#include <errno.h>

#include "kernel.h"

/* Closes `fd` and returns `result`, leaving errno as it was. */
static int closing(int fd, int result)
{
    int error = errno;
    close(fd);
    errno = error;
    return result;
}

static int set_option(int context, const char *key, const char *value)
{
    return syscall(SYS_fsconfig, context, FSCONFIG_SET_STRING, key, value, 0);
}

int sr_tmpfs_create(const char *bytes, const char *inodes)
{
    int context = syscall(SYS_fsopen, "tmpfs", FSOPEN_CLOEXEC);
    if (context < 0)
        return -1;
    if (set_option(context, "size", bytes) < 0 || set_option(context, "nr_inodes", inodes) < 0 ||
        set_option(context, "mode", "0755") < 0 ||
        syscall(SYS_fsconfig, context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) < 0)
        return closing(context, -1);
    return closing(context, syscall(SYS_fsmount, context, FSMOUNT_CLOEXEC,
                                    MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV));
}

int sr_tmpfs_resize(int tmpfs, const char *bytes)
{
    int context = syscall(SYS_fspick, tmpfs, "", FSPICK_EMPTY_PATH | FSPICK_CLOEXEC);
    if (context < 0)
        return -1;
    if (set_option(context, "size", bytes) < 0)
        return closing(context, -1);
    return closing(context,
                   syscall(SYS_fsconfig, context, FSCONFIG_CMD_RECONFIGURE, NULL, NULL, 0));
}

int sr_tree_clone(const char *path, unsigned attributes)
{
    struct mount_attr change = {.attr_set = attributes};
    int tree = syscall(SYS_open_tree, AT_FDCWD, path,
                       OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_RECURSIVE);
    if (tree < 0)
        return -1;
    if (syscall(SYS_mount_setattr, tree, "", AT_EMPTY_PATH | AT_RECURSIVE, &change,
                sizeof change) < 0)
        return closing(tree, -1);
    return tree;
}

int sr_tree_attach(int tree, const char *target)
{
    return syscall(SYS_move_mount, tree, "", AT_FDCWD, target, MOVE_MOUNT_F_EMPTY_PATH);
}

int sr_enter_root(void)
{
    struct mount_attr read_only = {.attr_set = MOUNT_ATTR_RDONLY};
    /* This stacks the old root on the new one, from where it can be unmounted. */
    if (syscall(SYS_pivot_root, ".", ".") < 0 || umount2(".", MNT_DETACH) < 0 || chdir("/") < 0)
        return -1;
    return syscall(SYS_mount_setattr, AT_FDCWD, "/", 0, &read_only, sizeof read_only);
}
