"""A job, from its upload to its erasure.

taking it in   `archives` or `inline` JSON fill a `tree`; `submission` checks it against the
               `manifest` and takes its `digest`; `intake` admits it within the `quota`
running it     `service` owns each live `job`: `queue`, then `runner`, which keeps its `logs`
               for any `follower`, and collects the `outputs` that match its `patterns`
afterwards     the `record` lies in the `store` until `expiry`; `receipt` signs the result
               with the worker's `key`, and `verify` checks one
"""
