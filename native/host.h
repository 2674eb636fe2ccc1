/* What the launcher calls through cffi. Each function returns -1 and sets errno on failure. */
#pragma once

/* Returns a filesystem that is mounted nowhere. It lives for as long as something refers to it.
 * `options` are pairs of a name and a value, which is NULL for a flag, and end in a NULL. */
int sr_mount_create(const char *type, char *const *options, unsigned attributes);

/* Changes the options of such a filesystem. */
int sr_mount_change(int mount, char *const *options);

/* Backs a loop device by `file`, until the device's last user has gone. */
int sr_loop_attach(int loop, int file, int read_only);

/* Returns a copy, mounted nowhere, of the mounts at `path`, with MOUNT_ATTR_* flags added. */
int sr_tree_clone(const char *path, unsigned attributes);

/* Mounts what sr_mount_create or sr_tree_clone returned. */
int sr_tree_attach(int tree, const char *target);

/* Makes the working directory the root, read-only, and lets go of the old root. */
int sr_enter_root(void);
