"""The HTTP and WebSocket routes. A handler reads the request, calls a service, and answers.

app         puts it together: routes, errors, CORS
resources   `submit`, `status`, `logs`, `outputs`, `environments`, `info` and `pages` each declare
            their `routes`, from which `openapi` derives
reading     `connection` gives bodies back-pressure; `context` and `bodies` parse
answering   `shapes` holds the documents; `replies` and `tarball` write them
"""
