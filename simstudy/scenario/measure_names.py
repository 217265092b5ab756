"""The names that a summary uses, which scenarios refer to and factors may not take."""

MEASURE_NAMES = (
    *("mean", "bias", "relative_bias", "sd", "mse", "rmse", "relative_precision"),
    *("median_bias", "median_abs_error", "interdecile_range"),
    *("mean_se", "model_se", "se_relative_error"),
    *("coverage", "bias_eliminated_coverage", "ci_length", "median_ci_length"),
    *("unbounded_rate", "empty_rate", "rejection_rate", "failure_rate", "warning_rate"),
)
COUNT_NAMES = ("n_ok", "n_failed", "n_warned", "n_trimmed", "n_pending")
FLAG_NAMES = ("unstable", "unstable_se")
TEST = "test"
"""The term under which a test without an estimand is recorded."""
NO_VARIANCE, FORMER = "no_variance", "not_in_scenario"
OCCASIONAL_FLAGS = (NO_VARIANCE, FORMER)
"""A summary has these only if they are set somewhere."""
DIAGNOSTIC_SUFFIXES = ("_mean", "_sd")
MCSE, USED = VARIABLE_SUFFIXES = ("_mcse", "_used")
"""After a measure's name: its Monte Carlo error, and the replicates that it rests on."""
UNPAIRED = "_n_unpaired"
"""After a measure's name: the data sets that it uses for an estimator or the reference alone."""

SUMMARY_NAMES = frozenset(
    [
        *MEASURE_NAMES,
        *(f"{name}_mcse" for name in MEASURE_NAMES),
        *COUNT_NAMES,
        *FLAG_NAMES,
        *("truth", "estimator", "term"),
    ]
)
"""A factor is a dimension of the summary, so it cannot also be one of these."""
