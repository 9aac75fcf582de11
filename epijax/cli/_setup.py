"""JAX's settings for a process that epijax owns."""

import contextlib
import os

# JAX 0.10 runs a loop one kernel at a time unless it is tiny, where later versions compile it whole.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def configure(float32: bool = False) -> None:
    """Use float64 and every core. What the user has set in the environment stands."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_WHOLE_LOOPS}".strip()

    import jax

    from epijax.runtime._devices import cores

    jax.config.update("jax_enable_x64", not float32)
    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        # Only a profiler reads these, and writing them takes a tenth of the time to compile.
        jax.config.update("jax_traceback_in_locations_limit", 0)
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "host_platform_device_count" not in flags:
        with contextlib.suppress(RuntimeError):  # too late if JAX has started already
            jax.config.update("jax_num_cpu_devices", cores())
