"""Rerun the benchmarks, and print them as Markdown.

The peers need R with bayesm and mclust (Debian: r-cran-bayesm, r-cran-mclust), and the extra
``benchmarks`` of this package. Leave the machine idle meanwhile.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import argparse  # noqa: E402
import inspect  # noqa: E402

import classes  # noqa: E402
import columns  # noqa: E402
import covariates  # noqa: E402
import efficiency  # noqa: E402
import hierarchical  # noqa: E402
import kinds  # noqa: E402
import larger  # noqa: E402
import pandas as pd  # noqa: E402
import price  # noqa: E402
import pymc as pm  # noqa: E402
import quality  # noqa: E402
import revision  # noqa: E402
import scale  # noqa: E402
import shapes  # noqa: E402
import speed  # noqa: E402
import survey  # noqa: E402

BENCHMARKS = {
    function.__name__: function
    for function in (
        *(speed.sweeps, speed.growth, speed.peak, speed.identification),
        larger.own_components,
        *(hierarchical.hierarchical, hierarchical.beside_pymcs_nuts, hierarchical.joint_seeds),
        *(hierarchical.waiting, hierarchical.tenfold, hierarchical.beside_bayesm),
        *(covariates.recovery, covariates.cost_of_covariates, covariates.pooling, covariates.polca),
        *(scale.first_fit, scale.large, scale.plain, revision.against),
        efficiency.count,
        *(
            quality.panel,
            quality.without_peers,
            quality.starts,
            quality.outcomes,
            quality.priors,
            quality.noise,
        ),
        *(price.price, price.selection, price.selection_in_simulations),
        *(columns.mixed, columns.wide, columns.needles, scale.large_mixed),
        *(survey.three_step, survey.dependence, survey.cost_of_tables),
        *(kinds.kinds, kinds.false_alarms),
        *(classes.seeds, classes.beside_bic),
        *(shapes.shapes, shapes.few_columns, shapes.resolution, shapes.faint, shapes.tight),
        *(shapes.joining, shapes.student),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--data", nargs="*", default=[], help="CSV files, with any column 'label'")
    parser.add_argument(
        "--against", help="another checkout, for the benchmarks that compare with one"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    print(f"PyMC {pm.__version__}, {os.cpu_count()} cores")
    for name in options.names or BENCHMARKS:
        function = BENCHMARKS[name]
        available = {"paths": options.data, "other": options.against}
        lines = function(*(available[key] for key in inspect.signature(function).parameters))
        table = pd.DataFrame(lines).to_markdown(index=False, floatfmt=".3g")
        print(f"\n## {name}\n\n{function.__doc__}\n\n{table}", flush=True)
