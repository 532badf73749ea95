"""A kept program is used only if it is whole, this machine's and this user's."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_study import compilations

from jaxpop import _installation, _runtime
from jaxpop.compilation import executable_cache, programs, signature
from jaxpop.compilation.kernel import kernel
from jaxpop.linalg import dense

CPU = jax.devices("cpu")[0]


def doubled(x):
    return 2 * x


def singular_value(x):
    return dense.svd(jnp.eye(2) * 2 * x[0])[1][:1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(_runtime, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(signature, "_is_ours", lambda _: True)
    yield tmp_path
    programs.forget()
    executable_cache._surroundings.cache_clear()


@pytest.fixture
def compiles(folder):
    """Runs a kernel as a new process would, and tells whether it had to be compiled."""

    def run(function=doubled, width=1):
        programs.forget()
        executable_cache._surroundings.cache_clear()
        with compilations() as compiled:
            assert kernel()(function)(np.full(width, 1.5)).tolist() == [3] * width
        return function.__name__ in compiled

    return run


def test_code_other_than_ours_is_never_kept():
    assert signature.description(dense.guarded)
    assert signature.description((dense.guarded, doubled)) is None


@pytest.mark.smoke
@pytest.mark.parametrize("stage", [doubled, singular_value])
def test_one_flipped_bit_anywhere_means_compiling_again(compiles, tmp_path, stage):
    assert (compiles(stage), compiles(stage)) == (True, False)
    (file,) = tmp_path.iterdir()
    sound = file.read_bytes()
    for at in np.linspace(0, len(sound) - 1, 200, dtype=int):
        file.write_bytes(sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :])
        assert executable_cache.fetch(file, CPU) is None
    assert (compiles(stage), compiles(stage)) == (True, False)


def test_a_kept_program_gets_the_libraries_that_it_calls(compiles, monkeypatch):
    loaded = []
    monkeypatch.setattr(executable_cache, "_load_libraries", loaded.append)
    for function, expected in (doubled, []), (singular_value, ["cpu"]):
        assert (compiles(function), compiles(function), loaded) == (True, False, expected)


def test_another_keys_program_is_not_taken(compiles, tmp_path):
    compiles(width=2)
    (other,) = tmp_path.iterdir()
    compiles()
    (own,) = set(tmp_path.iterdir()) - {other}
    other.replace(own)
    assert compiles()


def test_each_kind_of_processor_has_its_own_program(compiles, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(_installation, "_CPU_INFO", info := tmp_path_factory.mktemp("cpu") / "info")

    def on(flags, speed):
        info.write_text(f"processor\t: 0\ncpu MHz\t\t: {speed}\nflags\t\t: {flags}\n\n")
        return compiles()

    assert [on("avx2 avx512f", 1), on("avx2", 1), on("avx2 avx512f", 2)] == [True, True, False]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_only_the_owner_can_write_a_program(compiles, tmp_path):
    umask = os.umask(0)
    try:
        compiles()
    finally:
        os.umask(umask)
    (file,) = tmp_path.iterdir()
    assert file.stat().st_mode & 0o777 == 0o600
    file.chmod(0o620)
    assert compiles()


def test_the_programs_used_longest_ago_make_room(compiles, tmp_path, monkeypatch):
    compiles(width=2)
    limit = 2.5 * next(tmp_path.iterdir()).stat().st_size
    monkeypatch.setattr(executable_cache, "_KEPT_BYTES", limit)
    assert [compiles(width=width) for width in (3, 2, 4, 2, 3)] == [True, False, True, False, True]
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= limit
