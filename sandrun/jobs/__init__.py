"""A job, from its upload to its erasure.

taking it in   `submission` checks an upload, or `inline` JSON, against the `allowance`, and finds
               its `entrypoint`; `intake`, a `door`, admits it within the `quota`
waiting        `service`, a `desk`, owns each live `job`: its `provision`, then the fair queue
running it     the `runner` takes it through its `compiler`, and then runs it once, or for each of
               its `cases`, which get `verdicts`. The `execution` keeps its `logs` for any
               `follower`. Its `outputs` are those that match its `patterns`
for others     a `companion` attends a job for a higher layer; `errands` are the service's own jobs
afterwards     the `record` lies in the `store`, with the `result`, until `expiry`; `receipt`
               signs it with the worker's `key`, and `metrics` counts it
"""
