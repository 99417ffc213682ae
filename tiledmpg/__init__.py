"""Remove mixed Poisson-Gaussian noise from images of any size.

The names in `__all__` are the public interface; everything else is private. They are imported
when first used, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tiledmpg._version import __version__ as __version__
from tiledmpg.core.errors import BatchError, InputError, JobError, NoiseWarning

if TYPE_CHECKING:
    from tiledmpg.api import denoise, denoise_file, denoise_files, estimate_noise, open_denoised
    from tiledmpg.method.noise.model import NoiseModel
    from tiledmpg.method.solvers.solve import Solution, bca, bcaf
    from tiledmpg.run.job.report import Report

__all__ = [
    "BatchError",
    "InputError",
    "JobError",
    "NoiseModel",
    "NoiseWarning",
    "Report",
    "Solution",
    "bca",
    "bcaf",
    "denoise",
    "denoise_file",
    "denoise_files",
    "estimate_noise",
    "open_denoised",
]

_MODULES = {
    "NoiseModel": "method.noise.model",
    "Report": "run.job.report",
    **dict.fromkeys(("Solution", "bca", "bcaf"), "method.solvers.solve"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tiledmpg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tiledmpg.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
