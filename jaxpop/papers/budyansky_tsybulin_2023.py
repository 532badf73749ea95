"""Taxis towards the resource, the other species and one's own kind."""

import xarray as xr

from jaxpop.kernels.status import Status
from jaxpop.papers.paper import Claim, Paper, Results
from jaxpop.papers.reading import ends, mixtures, near, paths, standard

_QUADRANTS = {(1, 1): "first", (-1, 1): "second", (-1, -1): "third", (1, -1): "fourth"}


def _quadrant(result: xr.Dataset) -> str:
    """Where in the plane of β₁₂ and β₂₁ most members settle with both species."""
    both = result["survives"].all("species") & (result["status"] == Status.settled)
    counts = {
        name: int((both & (right * result["beta12"] > 0) & (up * result["beta21"] > 0)).sum())
        for (right, up), name in _QUADRANTS.items()
    }
    return max(counts, key=counts.__getitem__) if any(counts.values()) else "none"


def _under_avoidance(results: Results) -> str:
    status = Status(near(results["fig3_selected"], beta=-0.03)["status"].item())
    return "ill-posed" if status is Status.ill_posed else "unstable"


PAPER = Paper(
    name="budyansky_tsybulin_2023",
    authors="A. V. Budyansky and V. G. Tsybulin",
    title="Modeling of competition between populations with multi-taxis",
    source="Sibirskii Zhurnal Industrial'noi Matematiki 26(3), 2023",
    doi="10.33048/SIBJIM.2023.26.302",
    exhibits=(
        paths("Fig. 1", "fig1_paths", "fig1_families", "beta"),
        standard("Fig. 2", "fig2_settling", "space_time"),
        paths("Fig. 3", "fig3_paths", "fig1_families", "beta"),
        standard("Lemma 4", "fig3_selected", "selective"),
        standard("Fig. 4a, b", "fig4_maps", "zone_map"),
        standard("Fig. 4c", "fig4_own_taxis", "zone_map"),
        standard("Fig. 5", "fig5_occupancy fig5_optimum", "mean_density"),
        standard("Fig. 6", "fig6_maps", "zone_map"),
    ),
    claims=(
        Claim(
            "Fig. 1, line 1",
            "Under avoidance, the starts end in",
            "different mixtures",
            lambda r: mixtures(near(r["fig1_paths"], beta=-0.03)),
        ),
        Claim(
            "Fig. 1, line 2",
            "Under attraction, the starts end in",
            "different mixtures",
            lambda r: mixtures(near(r["fig1_paths"], beta=0.006)),
        ),
        Claim(
            "Lemma 4",
            "θ of the mixture that is left at β₂₁ = γβ₁₂",
            "0.500",
            lambda r: near(r["fig3_selected"], beta=0.006)["selected_theta"].item(),
        ),
        Claim(
            "Fig. 3a",
            "That mixture at β₁₂ = −0.03, β₂₁ = −0.04 is",
            "unstable",
            _under_avoidance,
            "There β₁₂β₂₁uv exceeds k₁k₂, so its stability is a matter of the grid. "
            "The paths that avoid it end as the paper says.",
        ),
        Claim(
            "Fig. 3b",
            "At β₁₂ = 0.006, β₂₁ = 0.008 all starts end in",
            "one mixture",
            lambda r: mixtures(near(r["fig3_paths"], beta=0.006)),
        ),
        Claim(
            "Fig. 4a, b",
            "At β₁₂ = −0.03, β₂₁ = −0.04, starts A and B end in",
            "u alone; v alone",
            lambda r: ends(near(r["fig4_maps"], beta12=-0.03, beta21=-0.04)),
        ),
        Claim(
            "Fig. 4a",
            "The quadrant with most coexistence at α₁ = 0.009",
            "first",
            lambda r: _quadrant(near(r["fig4_maps"], share=0.05)),
        ),
        Claim(
            "Fig. 4c",
            "Outcomes at β₁₁ = β₂₂ = 0.01",
            "u alone; v alone; u and v",
            lambda r: ends(near(r["fig4_own_taxis"], own=0.01)),
            "Where u is densest, β₁₁u exceeds k₁. At half the value the common point of the "
            "zones moves, as the paper says.",
        ),
        Claim(
            "Fig. 5",
            "α₁ at which the mean density peaks",
            "0.0147",
            lambda r: r["fig5_optimum"]["optimum"].item(),
        ),
        Claim(
            "Fig. 6a",
            "The quadrant with most coexistence at α₁ = 0.03",
            "third",
            lambda r: _quadrant(near(r["fig6_maps"], alpha1=0.03)),
        ),
        Claim(
            "Fig. 6b",
            "The quadrant with most coexistence at α₁ = 0.0147",
            "none",
            lambda r: _quadrant(near(r["fig6_maps"], alpha1=0.0147)),
            "The quadrant does flip, but at a somewhat larger α₁ than the peak of Fig. 5.",
        ),
    ),
)
