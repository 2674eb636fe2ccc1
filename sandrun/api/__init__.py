"""The HTTP and WebSocket routes. A handler reads the request, calls a service, and answers.

app         puts it together; `guard` and `cors` decide who may call
resources   `submit`, `status`, `logs`, `outputs`, `environments`, `info`, `metrics`, `pages` and
            those of the packages here declare their `routes`, which `openapi` and `discovery`
            describe
reading     `connection` gives bodies back-pressure; `context` and `bodies` parse
answering   `shapes` holds shared documents; `replies`, `sse`, `tarball` and `problems` write them
"""
