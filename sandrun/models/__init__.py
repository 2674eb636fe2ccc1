"""Language models, served by llama.cpp in sandboxes.

what there is  the `catalogue`, filled by `downloads` from the `hub`, one `transfer` at a time;
               `gguf` reads a file's header
a process      the `supervisor` loads and unloads each `resident`, where `placement` puts it. A
               `backend` is its sandbox, in which `boot` runs; `link` talks to it
a request      the `gateway` takes one of the `requests`, finds its model by `routing`, has it wait
               its turn by `fairness`, has its `exchange` with the backend, and notes its `usage`
in between     `reservations` give one user all of it; `service` puts the parts together
"""
