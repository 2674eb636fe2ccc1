/* What the launcher calls through cffi. Each function returns -1 and sets errno on failure. */
#pragma once

/* Returns a tmpfs that is mounted nowhere. It lives for as long as something refers to it. */
int sr_tmpfs_create(const char *bytes, const char *inodes);

/* Changes the size of a tmpfs made by sr_tmpfs_create. */
int sr_tmpfs_resize(int tmpfs, const char *bytes);

/* Returns a copy, mounted nowhere, of the mounts at `path`, with MOUNT_ATTR_* flags added. */
int sr_tree_clone(const char *path, unsigned attributes);

/* Mounts what sr_tmpfs_create or sr_tree_clone returned. */
int sr_tree_attach(int tree, const char *target);

/* Makes the working directory the root, read-only, and lets go of the old root. */
int sr_enter_root(void);
