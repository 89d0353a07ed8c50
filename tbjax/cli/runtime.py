"""JAX's settings for one command: precision, device, and the cache of compiled programs."""

import argparse
import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def configured(args: argparse.Namespace) -> Iterator[None]:
    """Apply --precision and --device. A command without them never imports JAX here."""
    if not hasattr(args, "precision"):
        yield
        return
    import jax

    from tbjax.problem.devices import find_device

    _keep_compiled_programs()
    device = None if args.device is None else find_device(args.device)
    with jax.enable_x64(args.precision == "float64"), jax.default_device(device):
        yield


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has given it a place or turned it off."""
    import jax
    import platformdirs

    if jax.config.jax_compilation_cache_dir is None:  # pyright: ignore[reportAttributeAccessIssue]
        with contextlib.suppress(OSError):
            folder = platformdirs.user_cache_dir("tbjax", ensure_exists=True)
            jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
