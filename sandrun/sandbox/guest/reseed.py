"""Gives a forked job the random state that a fresh import would have drawn.

The standard library's `random` sees to that by itself.
"""

import sys

# By module: its generators that are seeded from the system on import.
_GENERATORS = {
    "numpy.random.mtrand": ("_rand",),
    "sympy.core.random": ("rng", "_assumptions_rng"),
    "torch": ("default_generator",),
}


def reseed() -> None:
    for module, names in _GENERATORS.items():
        for name in names:
            generator = getattr(sys.modules.get(module), name, None)
            if generator is not None:
                generator.seed()
