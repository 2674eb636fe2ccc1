"""The way out of a sandbox.

wire   HTTP/1.1 on the connections that a sandbox makes to its gate
proxy  what serves a job's gate: it passes connections on to the hosts that the job was granted
guard  opens every connection whose destination a caller chose
"""
