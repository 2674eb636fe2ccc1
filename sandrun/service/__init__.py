"""Start-up and shutdown.

supervisor   the root process: prepares the host, forks the API process, then is the launcher
directories  finds and locks the runtime directory
confinement  takes root away from the API process
server       the API process: builds the services, runs the `trial` job, and serves
journal      the service's own log
"""
