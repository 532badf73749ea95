"""The directed migration of an invader."""

import numpy as np

from jaxpop.papers.paper import Claim, Paper, Results, Verdict
from jaxpop.papers.reading import ends, near, standard

_DELTA = (3.5 - 4.0) / 0.05
"""The paper's ν / β, for the perturbation of the study `hypothesis`."""


def _hypothesis(results: Results) -> tuple[float, float, float]:
    """θ by the printed formula, by that with the other sign, and by the selective function."""
    result = results["hypothesis"]
    w, cell = result["density"].isel(point=0).sum("species"), result["cell_size"]
    growth = (w**2 * (1 - w / result["resource"]) * cell).sum()
    term = float(_DELTA * growth / (w * w.differentiate("x") ** 2 * cell).sum())
    return 1 - term, 1 + term, result["selected_theta"].item()


def _same_theta(found: tuple[float, float, float]) -> Verdict:
    return Verdict.agrees if np.isclose(found[0], found[2], atol=0.01) else Verdict.differs


def _at_point(results: Results, alpha: float, beta: float) -> str:
    return ends(near(results["fig5_maps"], alpha=alpha, beta=beta).sel(start=[1, 2]))


PAPER = Paper(
    name="budyansky_2023",
    authors="A. V. Budyansky",
    title="Numerical study of the impact of directed migration of non-indigenous species "
    "on invasion scenarios",
    source="Vestnik Udmurtskogo Universiteta 33(4), 2023",
    doi="10.35634/vm230401",
    exhibits=(
        standard("Figs. 1 and 5a–c", "fig1_starts", "profiles"),
        standard("Fig. 2", "fig2_failed_invasion", "space_time"),
        standard(
            "Fig. 3", "fig3a_by_alpha fig3a_takeover fig3a_return fig3b_by_beta", "mean_density"
        ),
        standard("Fig. 4", "fig4_coexistence", "space_time"),
        standard("Fig. 5d–f", "fig5_maps", "zone_map"),
        standard("Fig. 6", "fig6_start_decides", "space_time"),
        standard("Hypothesis 1.1", "hypothesis", "selective"),
    ),
    claims=(
        Claim(
            "Fig. 2",
            "Outcome without taxis",
            "u alone",
            lambda r: ends(near(r["fig3a_by_alpha"], alpha=0)),
        ),
        Claim(
            "Fig. 3a",
            "α from which the invader takes over",
            "0.03",
            lambda r: r["fig3a_takeover"]["threshold"].item(),
            "Just above our threshold the takeover is very slow, so a run that stops at a fixed "
            "time would place it later.",
        ),
        Claim(
            "Fig. 3a",
            "α from which the resident returns",
            "0.12",
            lambda r: r["fig3a_return"]["threshold"].item(),
        ),
        Claim(
            "Fig. 3b",
            "Outcomes as β grows",
            "u alone; u and v",
            lambda r: ends(r["fig3b_by_beta"]),
        ),
        Claim(
            "Fig. 4",
            "Outcome at α = 0.18",
            "u and v",
            lambda r: ends(near(r["fig3a_by_alpha"], alpha=0.18)),
        ),
        Claim(
            "Fig. 6, caption",
            "At S = (0.09, −0.1) the small and the large start end in",
            "u alone; v alone",
            lambda r: _at_point(r, 0.09, -0.1),
        ),
        Claim(
            "Fig. 5, text",
            "At S = (0.02, 0.08) the small and the large start end in",
            "u alone; v alone",
            lambda r: _at_point(r, 0.02, 0.08),
            "The text and the caption give different values for S, and the caption's hold.",
        ),
        Claim(
            "Hypothesis 1.1",
            "θ at η₂ = 3.5, β = 0.05: by the formula, by it with a plus, and by our root",
            "θ = 1 − δ ∫w²(1 − w/p) / ∫w w′²",
            _hypothesis,
            "A sign seems to have slipped in print. With a plus, the mixture exists as proposed.",
            _same_theta,
        ),
    ),
)
