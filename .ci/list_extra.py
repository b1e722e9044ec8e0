"""Print what an extra of the installed cdlearn requires. Usage: list_extra.py NAME"""

import re
import sys
from importlib.metadata import requires

if __name__ == "__main__":
    marker = re.compile(rf"""\s*(;|and)\s*extra == ["']{sys.argv[1]}["']$""")
    wanted = [marker.sub("", line) for line in requires("cdlearn") if marker.search(line)]
    if not wanted:
        sys.exit(f"cdlearn has no extra named {sys.argv[1]!r}.")
    print(*wanted, sep="\n")
