"""Other libraries on the same work, each at its best: on every core, and drawing its noise in float32.

Each runs with XLA's defaults and again with the options that jaxsysid compiles with, and its faster time counts.
Each function returns a call that gives the bank's log-likelihoods.
"""

import importlib.util
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.speed import workload
from benchmarks.speed.workload import DT, SENSOR_NOISE, taylor_step

Bank = Callable[[], Any]


TUNED = (
    "--xla_cpu_prefer_vector_width=512 --xla_disable_hlo_passes=cpu-parallel-task-assigner "
    "--xla_cpu_scheduler_type=CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
)


def _build(peer: Callable[..., Bank], flags: str, cubics: np.ndarray, *sizes: int) -> Bank:
    os.environ["XLA_FLAGS"] = flags
    jax.config.update("jax_num_cpu_devices", math.gcd(os.cpu_count() or 1, len(cubics)))
    return peer(cubics, *sizes)


def contenders(peer: Callable[..., Bank], cubics: np.ndarray, *sizes: int) -> dict[str, Callable[[], Bank]]:
    """None, if the library is not installed."""
    name = peer.__name__
    if not importlib.util.find_spec(name):
        return {}
    forms = {name: "", f"{name}, tuned": TUNED}
    return {label: partial(_build, peer, flags, cubics, *sizes) for label, flags in forms.items()}


def _over_devices(one_filter: Callable[..., Any], *members: Any) -> Bank:
    mesh = jax.make_mesh((jax.device_count(),), ("filters",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.P("filters")
    bank = jax.jit(jax.shard_map(jax.vmap(one_filter), mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
    return lambda: bank(*members)


def _draws(key: jax.Array, *shape: int) -> jax.Array:
    return jax.random.normal(key, (2, *shape), jnp.float32).astype(float)


def _sensor_log_density(measured: Any, velocity: Any) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(measured, velocity, SENSOR_NOISE)


def smcx(cubics: np.ndarray, particles: int, steps: int) -> Bank:
    import smcx

    measured, times = jnp.asarray(workload.measured_velocity(steps)), DT * jnp.arange(steps, dtype=float)[:, None]

    def one_filter(key: jax.Array, cubic: jax.Array) -> jax.Array:
        def move(key: jax.Array, state: jax.Array, t: jax.Array) -> jax.Array:
            return jnp.stack(taylor_step(state[0], state[1], cubic, t[0], *_draws(key)))

        def first_cloud(key: jax.Array, count: int, t: jax.Array) -> jax.Array:
            return jax.vmap(move, (0, None, None))(jax.random.split(key, count), jnp.zeros(2), t)

        def weigh(y: jax.Array, state: jax.Array, t: jax.Array) -> jax.Array:
            return _sensor_log_density(y[0], state[1])

        run = smcx.bootstrap_filter(
            key, first_cloud, move, weigh, measured, particles, inputs=times, store_history=False
        )
        return run.marginal_loglik

    return _over_devices(one_filter, jax.random.split(jax.random.key(0), len(cubics)), jnp.asarray(cubics))


def dynamax(cubics: np.ndarray, steps: int) -> Bank:
    """Extended filters. dynamax takes the step's noise as a covariance, which is exact for this step."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    measured = jnp.append(0.0, jnp.asarray(workload.measured_velocity(steps)))[:, None]
    # dynamax gives a step the input of the sample at which it ends.
    times = DT * jnp.arange(-1, steps, dtype=float)[:, None]
    factor = jax.jacfwd(lambda draws: jnp.stack(taylor_step(0.0, 0.0, 0.0, 0.0, *draws)))(jnp.zeros(2))

    def one_filter(cubic: jax.Array) -> jax.Array:
        model = ParamsNLGSSM(
            initial_mean=jnp.zeros(2),
            initial_covariance=jnp.zeros((2, 2)),
            dynamics_function=lambda state, t: jnp.stack(taylor_step(state[0], state[1], cubic, t[0], 0.0, 0.0)),
            dynamics_covariance=factor @ factor.T,
            emission_function=lambda state, t: state[1:],
            emission_covariance=jnp.array([[SENSOR_NOISE**2]]),
        )
        total = extended_kalman_filter(model, measured, inputs=times, output_fields=[]).marginal_loglik
        # It cannot skip the sample at the start, which tells nothing.
        return total - _sensor_log_density(0.0, 0.0)

    return _over_devices(one_filter, jnp.asarray(cubics))


def pypomp(cubics: np.ndarray, particles: int, steps: int) -> Bank:
    import pandas as pd
    import pypomp

    # pypomp finds the arguments by these names.
    def at_rest(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, float]:
        return {"x": 0.0, "v": 0.0}

    @pypomp.vectorized
    def move(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
        x, v = taylor_step(X_["x"], X_["v"], theta_["cubic"], t * DT, *_draws(key, len(X_["x"])))
        return {"x": x, "v": v}

    def weigh(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> jax.Array:
        return _sensor_log_density(Y_["velocity"], X_["v"])

    table = pd.DataFrame({"velocity": workload.measured_velocity(steps)}, index=1.0 + np.arange(steps))
    candidates = pypomp.PompParameters([{"cubic": cubic} for cubic in cubics.tolist()])
    problem = pypomp.Pomp(table, candidates, ["x", "v"], 0.0, at_rest, move, dmeas=weigh, nstep=1)

    def bank() -> Any:
        problem.pfilter(J=particles, reps=1, thresh=0.5, key=jax.random.key(0))
        return problem.results_history[-1].logLiks

    return bank
