/* What PID 1 and the job process both need while they set themselves up. */
#include <errno.h>
#include <linux/capability.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "kernel.h"
#include "sandbox.h"

void sr_complain(const struct sr_order *order, const char *step)
{
    char text[200];
    snprintf(text, sizeof text, "%s: %s", step, strerror(errno));
    send(order->fds.start, text, strlen(text), MSG_NOSIGNAL | MSG_DONTWAIT);
}

long sr_step(const struct sr_order *order, const char *step, long result)
{
    if (result >= 0)
        return result;
    sr_complain(order, step);
    _exit(1);
}

int sr_drop_capabilities(uint32_t keep)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[2] = {{.effective = keep, .permitted = keep}};
    int capability = 0;

    while (prctl(PR_CAPBSET_DROP, capability, 0, 0, 0) == 0)
        capability++;
    if (errno != EINVAL) /* the answer for one past the kernel's last capability */
        return -1;
    if (syscall(SYS_capset, &header, sets) < 0)
        return -1;
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
}
