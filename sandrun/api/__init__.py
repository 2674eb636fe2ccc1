"""The HTTP and WebSocket routes. A handler reads the request, calls a service, and answers.

app         puts it together: blueprints, errors, CORS
routes      `info`, `submit`, `status`, `logs`, `outputs`: one blueprint for each resource
reading     `connection` gives bodies back-pressure; `context` and `bodies` parse
answering   `shapes` holds the documents; `replies` and `tarball` write them
"""
