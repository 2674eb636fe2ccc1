"""What the service and its clients must agree on. It needs neither root nor the server.

a job     its `manifest`, and a `tree` of `entry`s, from `archives`, `xz` too, or `local` files;
          `digest` names the two together, and a `bundle` packs them
a result  the `envelope` of a receipt, which `verify` checks
"""
