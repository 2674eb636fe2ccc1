/* The kernel interfaces that the helper uses. */
#pragma once

#include <fcntl.h>
#include <linux/loop.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <unistd.h>

/* glibc declares the descriptor-based mount API from 2.36 on, and then clashes with this header. */
#ifndef FSOPEN_CLOEXEC
#include <linux/mount.h>
#endif
#ifndef AT_RECURSIVE
#define AT_RECURSIVE 0x8000
#endif
