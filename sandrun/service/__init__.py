"""Start-up and shutdown.

supervisor   the root process: prepares the host, forks the API process, then is the launcher
directories  finds and locks the runtime and state directories
keyring      what the API process reads as root
confinement  takes root away from the API process
groundwork   what it takes to run anything: sandboxes that have passed the `trial`, and packages
assembly     builds the services on that
server       the API process, which serves them through its `listener`, to so many `connections`,
             each a `line`
gateway      a pool's gateway, which has no launcher
prebuild     takes the server's place for `sandrun env build`
journal      the service's own log
notices      what systemd is told; `unit` writes its files, with the settings' `handbook`
state        opens the state for a command, such as `backup`
doctor       checks a host
"""
