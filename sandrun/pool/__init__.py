"""Many workers behind one address. All that they share lies in three streams of NATS JetStream.

both sides  `link` bridges nats-py to Trio, for `jetstream`; `names` has the subjects and who may
            use them; `messages` what is said on them; a `tape` carries a job's bytes
a worker    `worker` pulls jobs that fit its `offer`; each is an `errand`
a gateway   follows the `ledger`, which makes every gateway's `board` the same. `members` are the
            workers. The `door` takes jobs in, the `referee` sees them to an end, after an
            `examination` of each result, and the `janitor` erases them. The `desk` answers from
            a `mirror`
"""
