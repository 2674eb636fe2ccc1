"""What modules are written against. docs/modules.md describes it.

It is copied into each module's sandbox, so it needs nothing but Python 3.9.
"""

from .module import Module
from .web import get_browser, proxied_request

__all__ = ["Module", "get_browser", "proxied_request"]
