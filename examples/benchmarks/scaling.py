"""Time and peak memory of a boundary contraction, for ten times the rows or the depth."""

from functools import partial

from common import duration, fresh, paired, parse, parser, peak_mib, write_table

import bmnet


def run(model: bmnet.BoltzmannMachine, engine: str) -> bmnet.Estimate:
    return fresh(model).estimate_log_z(method=bmnet.Boundary(16, engine=engine))


def main() -> None:
    arguments = parse(parser(__doc__))
    rows, layers = (30, 3) if arguments.quick else (200, 8)
    shapes = {
        f"{rows} → {10 * rows} rows of 20": [
            bmnet.RBM(n, 20, scale=0.02, seed=arguments.seed) for n in (rows, 10 * rows)
        ],
        f"{layers} → {10 * layers} layers of 12": [
            bmnet.DBM([12] * n, scale=1 / 12, seed=arguments.seed) for n in (layers, 10 * layers)
        ],
    }
    table = []
    for name, models in shapes.items():
        for engine in ("quimb", "compiled"):
            calls = [partial(run, model, engine) for model in models]
            (short, long), (small, large) = paired(*calls, warm_up=calls[:1]), map(peak_mib, calls)
            table.append(
                [
                    name,
                    engine,
                    f"{duration(short)} → {duration(long)}",
                    f"**{long / short:.1f}×**",
                    f"{small:.0f} → {large:.0f} MiB",
                    f"**{large / small:.1f}×**",
                ]
            )
    write_table(
        arguments.out / "scaling.md",
        ["models", "engine", "time", "ratio", "peak memory", "ratio"],
        table,
    )


if __name__ == "__main__":
    main()
