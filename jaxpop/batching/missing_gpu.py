"""Why JAX has no GPU, and what to do about it."""

import importlib.metadata
import os
import platform
import shutil
from pathlib import Path
from typing import NamedTuple

import jax

_DEVICE_FILES = ("/dev/nvidia0", "/dev/nvidiactl", "/dev/dxg")
"""JAX skips CUDA unless one of these exists."""


class Machine(NamedTuple):
    system: str
    platforms: str
    """JAX_PLATFORMS; empty if it is not set."""
    visible: str | None
    """CUDA_VISIBLE_DEVICES."""
    has_driver: bool
    has_device: bool
    has_plugin: bool


def this_machine() -> Machine:
    has_device = any(Path(name).exists() for name in _DEVICE_FILES)
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    return Machine(
        platform.system(),
        jax.config.jax_platforms or "",  # pyright: ignore[reportAttributeAccessIssue]
        os.environ.get("CUDA_VISIBLE_DEVICES"),
        has_device or Path("/proc/driver/nvidia").exists() or bool(shutil.which("nvidia-smi")),
        has_device,
        any("cuda" in plugin.value for plugin in plugins),
    )


def advice(machine: Machine) -> str:
    """Every obstacle that is found, each with its remedy."""
    if machine.system != "Linux":
        elsewhere = "Use WSL2." if machine.system == "Windows" else "Use a machine with Linux."
        return f"JAX's CUDA plugin exists only for Linux. {elsewhere}"
    causes = []
    if machine.platforms and not {"cuda", "gpu"} & set(machine.platforms.split(",")):
        causes.append(f"JAX_PLATFORMS={machine.platforms} hides any GPU: unset it.")
    if machine.visible is not None and machine.visible.strip()[:1] in ("", "-"):
        causes.append(
            f"CUDA_VISIBLE_DEVICES='{machine.visible}' hides every GPU: unset it, or in a "
            "cluster's job ask for a GPU."
        )
    if not machine.has_driver:
        causes.append(
            "No NVIDIA driver is found: if this machine has such a card, install its driver."
        )
    elif not machine.has_device:
        causes.append(
            "The NVIDIA driver shows no device here: start a container with --gpus all, or in a "
            "cluster's job ask for a GPU."
        )
    if not machine.has_plugin:
        causes.append(
            "JAX's CUDA plugin is not installed: in the jaxpop checkout, run "
            'pip install ".[cuda]".'
        )
    listed = f" and lists the devices {machine.visible}" if machine.visible else ""
    return " ".join(causes) or (
        f"The driver and JAX's CUDA plugin are there, but did not start. Check that nvidia-smi "
        f'works{listed}; for an older driver, run pip install ".[cuda12]" in place of ".[cuda]".'
    )
