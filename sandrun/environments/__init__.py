"""What a job finds around it.

known at start-up  the `catalogue`: the `definitions` of templates and languages, as far as the
                   `host` has what they need, and its `gpus`, which `gpu_pool` lends; the
                   `engine` of models
made on demand     `provider` gives a job its site, from the `cache` of images, or else from the
                   `builder`, which runs one of installers/ with what `packages` lets it reach
asked on demand    `versions` of the languages
"""
