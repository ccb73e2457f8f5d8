"""Programs as a GPU would get them, run on the CPU."""

import jax


def lowered_for_gpu(function, *args):
    unchecked = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=unchecked)(
        *args
    )


def as_on_gpu(function):
    return lambda *args: lowered_for_gpu(function, *args).call(*args)
