/* The extension module that a fork server loads. It uses the stable ABI, so one build serves
 * whichever interpreter jobs are given. The Python half is sandrun/sandbox/guest. */
#define Py_LIMITED_API 0x03090000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <signal.h>
#include <sys/socket.h>

#include "sandbox.h"

/* Outside the stable ABI, yet unchanged since Python 2. It is what `python3 main.py` calls, so
 * encodings and syntax errors come out the same. */
PyAPI_FUNC(PyObject *) PyRun_FileExFlags(FILE *, const char *, int, PyObject *, PyObject *, int,
                                         void *);

/* Runs a script as __main__ and leaves the way the interpreter would. */
static _Noreturn void run_main(const char *path, PyObject *on_end)
{
    PyObject *globals = PyModule_GetDict(PyImport_AddModule("__main__"));
    PyObject *type, *error, *traceback;
    FILE *script = fopen(path, "rbe");
    if (!script) {
        perror(path);
        _exit(2);
    }

    /* The calls of partial() and serve() aren't the job's to pay for. */
    Py_LeaveRecursiveCall();
    Py_LeaveRecursiveCall();
    Py_XDECREF(PyRun_FileExFlags(script, path, Py_file_input, globals, globals, 1, NULL));

    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    int failed = type != NULL, interrupted = type == PyExc_KeyboardInterrupt;
    Py_XDECREF(PyObject_CallFunctionObjArgs(on_end, error ? error : Py_None, NULL));
    PyErr_Restore(type, error, traceback);
    if (failed)
        PyErr_Print(); /* doesn't return from a SystemExit */

    if (PyDict_DelItemString(globals, "__file__") < 0 ||
        PyDict_DelItemString(globals, "__cached__") < 0)
        PyErr_Clear();
    int status = Py_FinalizeEx() < 0 ? 120 : failed;
    if (interrupted) {
        signal(SIGINT, SIG_DFL);
        raise(SIGINT);
    }
    exit(status);
}

/* serve(launcher, filter, on_ready, on_end, *ignored): never returns.
 *
 * In each job process, on_ready() waits for the job and gives the path of its script; on_end() is
 * told the exception that ended the script, or None. */
static PyObject *serve(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    PyObject *on_ready, *on_end, *ignored;
    const char *program;
    Py_ssize_t size;
    int launcher;

    if (!PyArg_ParseTuple(arguments, "iy#OO|OOO", &launcher, &program, &size, &on_ready, &on_end,
                          &ignored, &ignored, &ignored))
        return NULL;
    struct sock_fprog filter = {size / sizeof(struct sock_filter), (struct sock_filter *)program};

    PyOS_BeforeFork();
    sr_serve(launcher, &filter);
    PyOS_AfterFork_Child();

    PyObject *path = PyObject_CallNoArgs(on_ready);
    if (!path) {
        PyErr_Print();
        _exit(126);
    }
    run_main(PyBytes_AsString(path), on_end);
}

/* receive_job() -> (plan_fd, inputs_fd, channel_fd or -1). Waits for the API process, then closes
 * the way to it. */
static PyObject *receive_job(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments))
{
    int fds[3] = {-1, -1, -1};
    char byte;
    union {
        struct cmsghdr header;
        char space[CMSG_SPACE(sizeof fds)];
    } control = {0};
    struct iovec data = {&byte, 1};
    struct msghdr message = {
        .msg_iov = &data, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};

    if (recvmsg(SR_START_FD, &message, MSG_CMSG_CLOEXEC) != 1 ||
        control.header.cmsg_len < CMSG_LEN(2 * sizeof(int)) ||
        control.header.cmsg_len > CMSG_LEN(sizeof fds))
        _exit(1); /* the sandbox was discarded unused */
    if (byte == 'g' && sr_open_gate() < 0) {
        perror("sandrun: cannot listen for the job's connections");
        _exit(126);
    }
    close(SR_START_FD);
    memcpy(fds, CMSG_DATA(&control.header), control.header.cmsg_len - CMSG_LEN(0));
    return Py_BuildValue("iii", fds[0], fds[1], fds[2]);
}

/* leave(status): the C library's exit(), which unlike os._exit serves C code's files and hooks. */
static PyObject *leave(PyObject *Py_UNUSED(module), PyObject *status)
{
    exit(PyLong_AsLong(status));
}

static PyMethodDef functions[] = {
    {"serve", serve, METH_VARARGS, NULL},
    {"receive_job", receive_job, METH_NOARGS, NULL},
    {"leave", leave, METH_O, NULL},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_helper", .m_methods = functions};

__attribute__((visibility("default"))) PyObject *PyInit__helper(void)
{
    return PyModuleDef_Init(&definition);
}
