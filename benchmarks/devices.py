"""The invasion map at 256 by 256 on each kind of device that is here, warm, with all its units."""

import functools

import harness

import jaxpop


def main() -> None:
    study = jaxpop.load("invasion_map", {"sweep.alpha.count": 256, "sweep.beta.count": 256})
    plain, rows = study.run(device="cpu", progress=False), []
    for kind in ("cpu", "gpu"):
        run = functools.partial(study.run, device=kind, progress=False)
        try:
            result = run()
        except jaxpop.InputError as absent:
            print(absent)
            continue
        same = (result.status == plain.status) & (result.survives == plain.survives).all("species")
        (seconds,) = harness.best_times(run, repeats=2)
        first = rows[0][2] if rows else 1e3 * seconds / same.size
        each = 1e3 * seconds / same.size
        rows.append([kind, f"{int(same.sum())} of {same.size}", each, first / each])
    harness.report(["device", "labels as on the CPU", "ms a member", "times the CPU's speed"], rows)


if __name__ == "__main__":
    main()
