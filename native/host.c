/* Mount calls that Python lacks. */
#include "host.h"

#include <errno.h>
#include <sys/ioctl.h>

#include "kernel.h"

/* Closes `fd` and returns `result`, leaving errno as it was. */
static int closing(int fd, int result)
{
    int error = errno;
    close(fd);
    errno = error;
    return result;
}

/* Sets the options on a filesystem's context, and then gives it a command. */
static int configure(int context, char *const *options, int command)
{
    for (; options[0]; options += 2) {
        int kind = options[1] ? FSCONFIG_SET_STRING : FSCONFIG_SET_FLAG;
        if (syscall(SYS_fsconfig, context, kind, options[0], options[1], 0) < 0)
            return -1;
    }
    return syscall(SYS_fsconfig, context, command, NULL, NULL, 0);
}

int sr_mount_create(const char *type, char *const *options, unsigned attributes)
{
    int context = syscall(SYS_fsopen, type, FSOPEN_CLOEXEC);
    if (context < 0)
        return -1;
    if (configure(context, options, FSCONFIG_CMD_CREATE) < 0)
        return closing(context, -1);
    return closing(context, syscall(SYS_fsmount, context, FSMOUNT_CLOEXEC, attributes));
}

int sr_mount_change(int mount, char *const *options)
{
    int context = syscall(SYS_fspick, mount, "", FSPICK_EMPTY_PATH | FSPICK_CLOEXEC);
    if (context < 0)
        return -1;
    return closing(context, configure(context, options, FSCONFIG_CMD_RECONFIGURE));
}

int sr_loop_attach(int loop, int file, int read_only)
{
    struct loop_config config = {.fd = file, .block_size = 4096};
    /* Without direct I/O, every page would be cached twice. */
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR | LO_FLAGS_DIRECT_IO;
    if (read_only)
        config.info.lo_flags |= LO_FLAGS_READ_ONLY;
    return ioctl(loop, LOOP_CONFIGURE, &config);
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
