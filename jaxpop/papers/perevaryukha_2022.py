"""Delay models of an invasion crisis."""

import math
from functools import partial

import numpy as np

from jaxpop.kernels.status import Status
from jaxpop.papers.paper import Claim, Paper, Results, Verdict
from jaxpop.papers.reading import standard

_OTHER_EQUATIONS = """eq01_wright eq02_hutchinson eq03_logistic eq04_smith eq06_two_delays
    eq07_food_limited eq08_nicholson eq09_relaxation eq12_high_minima eq13_escape eq14_bazykin
    eq15_allee_root eq18_three_delays eq19_ricker_resistance"""
_FIG_2, _WEAKER, _STRONGER, _LATER, _SLOWER, _LARGE_START = range(6)
_WORDS = {Status.settled: "settles", Status.oscillating: "cycles", Status.extinct: "dies"}


def _end(results: Results, scenario: int) -> str:
    status = Status(results["eq17_scenarios"]["status"][scenario].item())
    return _WORDS.get(status, status.name)


def _of(results: Results, variable: str, *scenarios: int) -> np.ndarray:
    return results["eq17_scenarios"][variable].values[list(scenarios), 0]


def _falls(found: np.ndarray) -> Verdict:
    return Verdict.alike if 0 < found[-1] < found[0] else Verdict.differs


def _printed_minimum(rate: float) -> str:
    return f"{-math.exp(rate) + 2 * rate - 1 + (1 + (1 + rate) * math.log(rate)) / rate:.1f}"


def _log_minimum(results: Results, rate: float) -> float:
    return math.log(results["eq02_minima"]["min_density"].sel(r=rate).item())


def _maxima(results: Results) -> str:
    result = results["eq16_two_maxima"]
    slopes = np.sign(np.diff(result["mean_density"].dropna("time").values.ravel()))
    fate = _WORDS.get(Status(result["status"].item()), "lives")
    return f"{fate} after {np.count_nonzero(np.diff(slopes) < 0)} maxima"


PAPER = Paper(
    name="perevaryukha_2022",
    authors="A. Yu. Perevaryukha",
    title="Modeling of adaptive counteraction of the induced biotic environment "
    "during the invasive process",
    source="Izvestiya VUZ, Applied Nonlinear Dynamics 30(4), 2022",
    doi="10.18500/0869-6632-2022-30-4-436-455",
    exhibits=(
        standard("Fig. 2", "eq17_crisis", "crisis phase_plane"),
        standard("The equilibrium of Fig. 2", "eq17_roots eq17_hopf", "spectrum"),
        standard("Scenarios", "eq17_scenarios_in_time eq17_scenarios", "crisis"),
        standard("Maps of equation 17", "eq17_outcome_map eq17_random_delays", "zone_map"),
        standard("Equation 16", "eq16_two_maxima", "crisis"),
        standard("Cycles and their onset", "eq02_minima eq02_hopf eq13_hopf", "mean_density"),
        standard("The other equations", _OTHER_EQUATIONS, "mean_density"),
    ),
    claims=(
        Claim(
            "Fig. 2",
            "The first peak, and the trough after it",
            "a deep crisis that passes",
            lambda r: np.append(_of(r, "peak_density", _FIG_2), _of(r, "trough_density", _FIG_2)),
            judge=_falls,
        ),
        Claim(
            "Fig. 2",
            "After the crisis the population",
            "settles",
            partial(_end, scenario=_FIG_2),
            "The equilibrium is only weakly unstable, so the swings shrink for a long time "
            "before they stop shrinking.",
        ),
        Claim(
            "Text",
            "With δ lowered to 5 it",
            "cycles",
            partial(_end, scenario=_WEAKER),
            "We find the two regimes the other way round: the cycle needs the larger δ.",
        ),
        Claim(
            "Text",
            "The trough at δ = 10, and at 12",
            "deeper",
            lambda r: _of(r, "trough_density", _FIG_2, _STRONGER),
            judge=_falls,
        ),
        Claim(
            "Text",
            "The trough at τ₁ = 48, and at 56",
            "deeper",
            lambda r: _of(r, "trough_density", _FIG_2, _LATER),
            judge=_falls,
        ),
        Claim("Text", "With r halved it", "dies", partial(_end, scenario=_SLOWER)),
        Claim(
            "Text",
            "From N(0) = 2J/3 with m = 3 it",
            "settles",
            partial(_end, scenario=_LARGE_START),
        ),
        Claim("Eq. 16", "An aggressive invader", "dies after 2 maxima", _maxima),
        Claim(
            "Eq. 2",
            "rτ at which the cycle is born: π/2",
            f"{math.pi / 2:.4f}",
            lambda r: r["eq02_hopf"]["threshold"].item(),
        ),
        *(
            Claim(
                "Eq. 2",
                f"The least ln(N/K) at rτ = {rate}, by the asymptotic formula",
                _printed_minimum(rate),
                partial(_log_minimum, rate=rate),
            )
            for rate in (3, 4, 5)
        ),
        Claim(
            "Eq. 13",
            "rτ from which swings grow: π",
            f"{math.pi:.4f}",
            lambda r: r["eq13_hopf"]["threshold"].item(),
            "The threshold is one of rKτ, so it depends on the unit of density. Ours has K = 1.",
        ),
    ),
)
