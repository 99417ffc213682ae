"""Remove mixed Poisson-Gaussian noise from images of any size.

The names in `__all__` are the public interface; everything else is private. They are imported
when first used, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tiledmpg.errors import BatchError, InputError, JobError, NoiseWarning

if TYPE_CHECKING:
    from tiledmpg.api.functions import (
        denoise,
        denoise_file,
        denoise_files,
        estimate_noise,
        open_denoised,
    )
    from tiledmpg.job.report import Report
    from tiledmpg.noise.model import NoiseModel
    from tiledmpg.solvers.solve import Solution, bca, bcaf

__version__ = "0.3.0"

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
    "NoiseModel": "noise.model",
    "Report": "job.report",
    "Solution": "solvers.solve",
    "bca": "solvers.solve",
    "bcaf": "solvers.solve",
    "denoise": "api.functions",
    "denoise_file": "api.functions",
    "denoise_files": "api.functions",
    "estimate_noise": "api.functions",
    "open_denoised": "api.functions",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'tiledmpg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tiledmpg.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
