"""Run a command, then print its peak resident memory in bytes.

A child's peak starts at its parent's, so the parent has to be as small as this script is.
"""

import resource
import subprocess
import sys

code = subprocess.call(sys.argv[1:])
print(
    resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    * (1 if sys.platform == "darwin" else 1024)
)
sys.exit(code)
