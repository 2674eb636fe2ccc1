"""sandrun runs strangers' code on a Linux host, isolated, and signs a receipt for each result.

The packages import in one direction:

    cli           the `sandrun` command
    service       start-up: the root process, and the API process that it forks
    api           HTTP and WebSocket routes
    jobs          uploads, quotas, the queue, logs, outputs, signing
    environments  templates, requirements, languages and GPUs
    network       the proxy of a job, and the guard on its connections
    sandbox       the launcher, fork servers and the sandboxes themselves
    formats       manifests, trees of inputs and receipts, for the service and clients alike

accounts, storage, config, clock, hosts, documents and errors serve those above them.

Only the names in `__all__` are an interface. All else is internal and may change.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
