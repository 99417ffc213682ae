"""Names for the types that every layer uses."""

import os
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Json = dict[str, Any]
PathLike = str | os.PathLike[str]
