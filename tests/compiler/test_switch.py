"""`JAXSYSID_PLAIN` is the way out of the fast path. The manual says where the two differ, and so do these tests."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsysid.compiler import options, store, unrolling
from jaxsysid.compiler.switch import plain
from jaxsysid.machine import placement

ONE = np.ones((1, 1))


def mapped(function, *values):
    return float(unrolling.map_columns(lambda *given: function(*given)[0], *(value * ONE for value in values))[0])


def looped(function, *values):
    rows = [np.full((2, 1), value) for value in values]
    return float(unrolling.scan(lambda carry, row: (carry, function(*row)), 0.0, rows, forwards_only=True)[1][0, 0])


@pytest.mark.parametrize("through", [mapped, looped])
@pytest.mark.parametrize(
    ("function", "values", "fast", "usual"),
    [
        (lambda x: 0.0 * x, [np.nan], 0.0, np.nan),
        (lambda x: 0.0 * x, [np.inf], 0.0, np.nan),
        (lambda a, b: a / b, [1e308, 1e308], 0.0, 1.0),
    ],
)
def test_where_the_fast_path_differs_plain_gives_the_usual_answer(through, function, values, fast, usual):
    np.testing.assert_equal(through(function, *values), fast)
    with plain(True):
        np.testing.assert_equal(through(function, *values), usual)


def test_a_plain_loop_is_the_program_that_jax_would_make():
    def body(carry, row):
        return jnp.sin(carry) * row, carry.sum()

    def text(scan, **more):
        return str(jax.make_jaxpr(lambda start, rows: scan(body, start, rows, **more))(np.ones(2), np.ones((5, 2))))

    assert text(unrolling.scan, forwards_only=True) != text(jax.lax.scan)
    with plain(True):
        assert text(unrolling.scan, forwards_only=True) == text(jax.lax.scan)


def test_this_xla_takes_the_options_and_plain_gives_it_none():
    """One option that XLA drops would otherwise take all the others with it, in silence."""
    assert dict(options.compiler_options(splitting=False))["xla_cpu_prefer_vector_width"] == 512
    with plain(True):
        assert options.compiler_options(splitting=False) == ()


def test_plain_stores_no_program_and_reaches_other_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_folder", tmp_path)
    assert store.path_for("a program", jax.devices()[0]).parent == tmp_path
    with plain(True):
        assert store.path_for("a program", jax.devices()[0]) is None
        settings = placement.Settings.now()
    assert settings.run(lambda: plain.value)


@pytest.mark.parametrize(("value", "is_plain"), [("1", True), ("0", False)])
def test_the_variable_turns_it_on_and_a_command_then_keeps_no_programs(value, is_plain, tmp_path):
    script = "from jaxsysid.cli import machine; from jaxsysid.compiler.switch import plain; machine.prepare()"
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    line = [sys.executable, "-c", f"{script}; print(plain.value)"]
    printed = subprocess.check_output(line, env=os.environ | settings | {"JAXSYSID_PLAIN": value}, text=True)
    assert (printed.strip(), any(tmp_path.iterdir())) == (str(is_plain), not is_plain)
