"""The ways out of the host.

guard     decides which addresses may be reached; `upstream` adds the operator's own proxy
proxy     serves a job, over the `wire`
fetch     the service's own requests to addresses that callers choose
"""
