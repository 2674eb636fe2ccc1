"""From a job's list of packages to the index that has them.

recipe   the job's file, checked by `pip` or `npm`, and cut down to what decides the result
indexes  where the host's pip, npm and gem fetch from, and with which credentials
mirror   all that a build can reach: those indexes, to read, without the credentials
pypi     the mirror's pages for Python, merged from several indexes
"""
