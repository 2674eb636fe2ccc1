"""What a job finds around it: `environment` probes the host, `languages` builds the command."""
