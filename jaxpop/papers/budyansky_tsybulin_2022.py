"""An invader and a resident near a continuous family."""

from functools import partial

import xarray as xr

from jaxpop.papers.paper import Claim, Paper, Results, Verdict
from jaxpop.papers.reading import ends, near, paths, standard

_GAMMA = 4 / 3
_BAND = "This is an edge of a very thin band of coexistence, where members creep but do settle."
_TABLE_1 = ("u and v (neutral family)", "v alone", "u and v", "u and v (neutral family)")
_TABLE_2 = {
    "C₁; C₂": "−2.2e-6, −0.07, −0.92; −1.6e-7, −0.08, −0.39",
    "D₁; D₂": "−1e-7, −0.05, −0.09; −2e-7, −0.08, −0.18",
}


def _shift(results: Results, alpha1: float, eta2: float) -> float:
    return near(results["fig2_shifted_line"], alpha1=alpha1, eta2=eta2)["threshold"].item()


def _alpha2(results: Results, alpha1: float, eta2: float) -> float:
    return _GAMMA * alpha1 + _shift(results, alpha1, eta2)


def _row(results: Results, member: int) -> str:
    return ends(results["table1_outcomes"].isel(member=member))


def _spectrum(results: Results, place: int) -> xr.DataArray:
    return results["table2_spectra"]["eigenvalue_real"].isel(member=place)


def _nearly_neutral(values: xr.DataArray) -> Verdict:
    first, *rest = values.values
    return Verdict.alike if abs(first) < 1e-3 * -max(rest) else Verdict.differs


PAPER = Paper(
    name="budyansky_tsybulin_2022",
    authors="A. V. Budyansky and V. G. Tsybulin",
    title="Modeling the dynamics of populations in heterogeneous environment: "
    "invasion and multistability",
    source="Biofizika 67(1), 2022",
    doi="10.31857/S0006302922010197",
    exhibits=(
        standard("Fig. 1", "fig1_starts", "profiles"),
        standard("Fig. 2", "fig2_maps", "zone_map"),
        standard("Fig. 2, the edges as curves", "fig2_edges fig2_shifted_line", "zone_edges"),
        standard("Fig. 3", "fig3_settling", "space_time"),
        paths("Fig. 4", "fig4_paths", "fig4_families", "member"),
        paths("Fig. 5", "fig5_paths", "fig4_families", "member"),
        standard("Fig. 6", "fig6_settling", "space_time"),
        standard("Table 1", "table1_outcomes", "profiles"),
        standard("Table 2", "table2_spectra", "spectrum"),
    ),
    claims=(
        Claim(
            "Fig. 2a",
            "α₁ at which the edges of the six zones cross",
            "one common point",
            lambda r: r["fig2_edges"]["meeting_point"].sel(eta2=4).dropna("meeting").values[:, 0],
            judge=lambda found: Verdict.agrees if len(found) == 1 else Verdict.differs,
        ),
        *(
            Claim(
                where,
                f"α₂ of near-multistability at α₁ = {alpha1}, η₂ = {eta2}",
                published,
                partial(_alpha2, alpha1=alpha1, eta2=eta2),
                _BAND,
            )
            for where, alpha1, eta2, published in (
                ("Text", 0.06, 4.5, "0.08536"),
                ("Fig. 5", 0.06, 3.5, "0.0746"),
                ("Fig. 5", 0.0, 3.5, "0.0029"),
            )
        ),
        Claim(
            "Eq. 18",
            "I* at α₁ = 0.06",
            "90.7",
            lambda r: abs(near(r["fig4_families"], alpha1=0.06)["balance"].item()),
            "Ours is on 400 intervals, and lies nearer to the ratio that the paper observed.",
        ),
        Claim(
            "Text",
            "The observed shift of growth over the shift of taxis",
            "93.5",
            lambda r: 0.5 / _shift(r, alpha1=0.06, eta2=4.5),
            "The paper writes this ratio, and γ, the other way up.",
        ),
        *(
            Claim(f"Table 1, row {row + 1}", "Both starts end in", end, partial(_row, member=row))
            for row, end in enumerate(_TABLE_1)
        ),
        *(
            Claim(
                "Table 2",
                f"The three rightmost eigenvalues at {point}",
                published,
                partial(_spectrum, place=place),
                "The starts are not known to us, and at t = ∞ all lead to one state. So we ask "
                "only that the first is under a thousandth of the others, which are negative."
                * (place == 0),
                _nearly_neutral,
            )
            for place, (point, published) in enumerate(_TABLE_2.items())
        ),
    ),
)
