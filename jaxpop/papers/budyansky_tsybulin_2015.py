"""Two competitors on a habitat with two rich zones, in one dimension and in two."""

import xarray as xr
from matplotlib.figure import Figure

from jaxpop import plot
from jaxpop.kernels.status import Status
from jaxpop.papers.paper import Claim, Exhibit, Paper, Results, Verdict
from jaxpop.papers.reading import drawn, ends, mixtures, near, paths, shares, standard


def _beside_the_interval(plane: xr.Dataset, line: xr.Dataset) -> list[Figure]:
    return [
        drawn(plot.averaged_profile, plane.sel(share=share), beside=line.sel(share=share))
        for share in plane["share"].values
    ]


def _coexistence(result: xr.Dataset) -> int:
    return int((result["survives"].all("species") & (result["status"] == Status.settled)).sum())


def _zone_of_coexistence(result: xr.Dataset, usual: xr.Dataset) -> str:
    return "larger" if _coexistence(result) > _coexistence(usual) else "smaller"


def _on_the_line(results: Results) -> str:
    result = results["fig2_maps"].sel(contrast=1)
    diagonal = xr.DataArray(range(result.sizes["alpha1"]), dims="point")
    return ends(result.isel(alpha1=diagonal, alpha2=diagonal))


def _well_posed(result: xr.Dataset) -> xr.Dataset:
    return result.isel(share=result["status"] != Status.ill_posed)


def _root(results: Results, member: int) -> str:
    result = results["fig4_selective"].isel(member=member)
    if result["status"] == Status.ill_posed:
        return "a mixture at which the model is ill-posed"
    stable = result["selected_stable"][result["selected_theta"].notnull()].values
    kinds = ("a stable mixture" if one else "an unstable mixture" for one in stable)
    return "; ".join(kinds) or "no mixture"


PAPER = Paper(
    name="budyansky_tsybulin_2015",
    authors="A. V. Budyansky and V. G. Tsybulin",
    title="Impact of directed migration on formation of spatial structures of populations",
    source="Biophysics 60(4), 2015",
    doi="10.1134/S0006350915040077",
    exhibits=(
        standard("Fig. 1", "fig1_settling", "space_time"),
        standard("Fig. 2", "fig2_maps", "zone_map"),
        standard("Fig. 3", "fig3_settling", "space_time"),
        standard("Fig. 4", "fig4_selective", "selective"),
        paths("Fig. 5", "fig5_paths", "fig4_selective", "beta"),
        standard("Fig. 6", "fig6_maps", "zone_map"),
        standard("Fig. 7a, b", "fig7_rectangle", "density_map"),
        Exhibit("Fig. 7c", ("fig7_rectangle", "fig7_interval"), _beside_the_interval),
    ),
    claims=(
        Claim(
            "Fig. 1a, b",
            "With cosymmetry, two starts end in",
            "different mixtures",
            lambda r: mixtures(r["fig1_settling"].isel(member=[0, 1])),
        ),
        Claim(
            "Fig. 1c",
            "Without it, survivors at the end of the run",
            "one species",
            lambda r: ends(r["fig1_settling"].isel(member=2)),
            judge=lambda found: Verdict.agrees if found.endswith("alone") else Verdict.differs,
        ),
        Claim("Fig. 2", "On the line k₁α₂ = k₂α₁", "u and v (neutral family)", _on_the_line),
        Claim(
            "Fig. 2",
            "With a gentler resource, the zone of coexistence is",
            "smaller",
            lambda r: _zone_of_coexistence(*(r["fig2_maps"].sel(contrast=c) for c in (0.5, 1))),
            "This depends on the window and on the gentler resource, and we had to choose both. "
            "In our maps the point where the zones meet moves towards the window's centre.",
        ),
        Claim(
            "Fig. 3a",
            "Outcome at α₁ = 0.02, α₂ = 0.18",
            "u and v",
            lambda r: ends(near(r["fig3_settling"], alpha1=0.02)),
        ),
        Claim(
            "Fig. 3b",
            "Outcome at α₁ = 0.15, α₂ = 0.18",
            "v alone",
            lambda r: ends(near(r["fig3_settling"], alpha1=0.15)),
        ),
        Claim(
            "Fig. 4, curve 1",
            "β₁₂ = β₂₁ = 0.08 selects",
            "a stable mixture",
            lambda r: _root(r, 0),
            "The selective function has the root that the paper shows. At the state itself, "
            "β₁₂β₂₁uv exceeds k₁k₂, so diffusion runs backwards there.",
        ),
        Claim(
            "Fig. 4, curve 2",
            "β₁₂ = β₂₁ = −0.08 selects",
            "an unstable mixture",
            lambda r: _root(r, 1),
        ),
        Claim(
            "Fig. 4, curve 3",
            "β₁₂ = β₂₁ = −0.06 selects",
            "an unstable mixture",
            lambda r: _root(r, 2),
        ),
        Claim("Fig. 4, curve 4", "Opposite signs select", "no mixture", lambda r: _root(r, 3)),
        Claim(
            "Fig. 5",
            "At β = 0.07 the paths that stay well-posed end in",
            "one mixture",
            lambda r: mixtures(_well_posed(near(r["fig5_paths"], beta=0.07))),
            "From the starts with most of v, β₁₂β₂₁uv passes k₁k₂ on the way.",
        ),
        Claim(
            "Fig. 5",
            "At β = −0.07 the start decides between",
            "u alone; v alone",
            lambda r: ends(near(r["fig5_paths"], beta=-0.07)),
        ),
        Claim(
            "Fig. 7c",
            "Share of v on the rectangle less that on the interval, for both starts",
            "similar results",
            lambda r: shares(r["fig7_rectangle"]) - shares(r["fig7_interval"]),
            judge=lambda gaps: Verdict.alike if abs(gaps).max() < 0.05 else Verdict.differs,
        ),
    ),
)
