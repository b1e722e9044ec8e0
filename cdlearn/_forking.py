"""Keep a fork from cutting an import in two.

A child inherits the lock of a module that another thread was importing, and waits on it for ever.
"""

# A fork takes locks in the reverse order of their registration. Imports take logging's, so it
# must come first, or the fork would hold it while it waits for them.
import logging  # noqa: F401
import os
import threading

# Held during every import that is put off until its first use.
importing = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=importing.acquire,
        after_in_parent=importing.release,
        after_in_child=importing.release,
    )
