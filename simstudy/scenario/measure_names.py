"""The standard measures, and the other names of a summary, which factors may not take."""

from dataclasses import dataclass
from typing import Literal

from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Node

Kind = Literal["signed", "positive", "percent", "proportion", "count", "constant"]
Ideal = float | Literal["truth", "level", "low", "high"] | None

OF_ESTIMATES = ("unstable",)
OF_SES = ("unstable_se",)


@dataclass(frozen=True)
class Measure:
    """One variable of the summary.

    Attributes
    ----------
    kind
        The values that it takes.
    ideal
        A number, the estimand (``truth``), the nominal ``level``, or a direction.
    flags
        The summary's flags that, when set, mean that a few replicates dominate this measure.
    uses_reference, uses_terms
        Whether it needs the reference estimator's results, or those of the fit's other terms.
    threshold
        For a share of p-values below some limit, that limit.
    expression
        The definition of a standard measure. `analysis.measures.standard` computes all of them
        in two passes, and is tested against these.
    """

    name: str
    title: str
    meaning: str
    kind: Kind
    ideal: Ideal = None
    flags: tuple[str, ...] = ()
    uses_reference: bool = False
    uses_terms: bool = False
    threshold: Node | None = None
    expression: str = ""

    @property
    def has_mcse(self) -> bool:
        return self.kind not in ("count", "constant")

    def reference_value(self, level: float) -> float | None:
        """The ideal as a number, where it is the same in every cell."""
        if self.ideal == "level":
            return level
        return None if isinstance(self.ideal, str) else self.ideal


# fmt: off
_ALL = (
    Measure("mean", "Mean", "The mean of the estimates.", "signed", "truth", OF_ESTIMATES,
            expression="mean(estimate)"),
    Measure("bias", "Bias", "The mean of estimate minus truth.", "signed", 0.0, OF_ESTIMATES,
            expression="mean(error)"),
    Measure("relative_bias", "Relative bias", "Bias divided by the truth.", "signed", 0.0,
            OF_ESTIMATES, expression="mean(error/truth)"),
    Measure("sd", "SD", "The standard deviation of the estimates.", "positive", "low",
            OF_ESTIMATES, expression="sd(deviation)"),
    Measure("mse", "MSE", "The mean squared error.", "positive", "low", OF_ESTIMATES,
            expression="mean(error^2)"),
    Measure("rmse", "RMSE", "The root mean squared error.", "positive", "low", OF_ESTIMATES,
            expression="sqrt(mean(error^2))"),
    Measure("relative_precision", "Precision gain (%)",
            "The gain in precision over the reference estimator, on the same data sets.",
            "percent", "high", OF_ESTIMATES, uses_reference=True,
            expression="100*(var(reference(deviation), among=not is_missing(deviation))"
                       " / var(deviation, among=not is_missing(reference(deviation))) - 1)"),
    Measure("median_bias", "Median bias", "The median of estimate minus truth.", "signed", 0.0,
            expression="median(error)"),
    Measure("median_abs_error", "Median abs. error", "The median distance from the truth.",
            "positive", "low", expression="median(abs(error))"),
    Measure("interdecile_range", "Interdecile range",
            "The distance from the 10th to the 90th percentile of the estimates.", "positive",
            "low", expression="quantile(deviation, 0.9) - quantile(deviation, 0.1)"),
    Measure("mean_se", "Mean SE", "The mean of the standard errors.", "positive", None, OF_SES,
            expression="mean(se)"),
    Measure("model_se", "Model SE", "The root mean square of the standard errors.", "positive",
            None, OF_SES, expression="sqrt(mean(se^2))"),
    Measure("se_relative_error", "SE error (%)", "How far the model SE lies above the SD.",
            "percent", 0.0, OF_ESTIMATES + OF_SES,
            expression="100*(sqrt(mean(se^2))/sd(deviation) - 1)"),
    Measure("coverage", "Coverage", "The share of confidence sets that hold the truth.",
            "proportion", "level", expression="mean(covers)"),
    Measure("bias_eliminated_coverage", "Bias-eliminated coverage",
            "The share of confidence sets that hold the truth plus the bias.", "proportion",
            "level", OF_ESTIMATES,
            expression="mean(covers(estimate - deviation + mean(deviation)))"),
    Measure("ci_length", "CI length", "The mean length of the confidence sets.", "positive", "low",
            OF_SES, expression="mean(length)"),
    Measure("median_ci_length", "Median CI length", "The median length of the confidence sets.",
            "positive", "low", expression="median(length)"),
    Measure("unbounded_rate", "Unbounded rate", "The share of confidence sets of infinite length.",
            "proportion", "low", expression="mean(length == inf)"),
    Measure("empty_rate", "Empty rate", "The share of confidence sets that are empty.",
            "proportion", "low", expression="mean(lower == inf and upper == -inf)"),
    Measure("rejection_rate", "Rejection rate",
            "The share of tests that reject: the size if the null holds, and else the power.",
            "proportion", threshold=parse_expression("1 - level"), expression="mean(rejects)"),
    Measure("failure_rate", "Failure rate", "The share of fits that failed.", "proportion", "low",
            expression="mean(failed)"),
    Measure("warning_rate", "Warning rate", "The share of fits that gave a warning.", "proportion",
            "low", expression="mean(warned)"),
    Measure("n_ok", "Used", "The replicates that the measures rest on.", "count"),
    Measure("n_failed", "Failed", "The replicates whose fit failed.", "count"),
    Measure("n_warned", "Warned", "The replicates that gave a warning, and are used.", "count"),
    Measure("n_trimmed", "Trimmed", "The replicates that trimming left out.", "count"),
    Measure("n_pending", "Pending", "The replicates asked for and not yet run.", "count"),
    Measure("truth", "Truth", "The estimand; its mean, if it varies by replicate.", "constant"),
)
# fmt: on
MEASURES = {measure.name: measure for measure in _ALL}
MEASURE_NAMES = tuple(measure.name for measure in _ALL if measure.has_mcse)
COUNT_NAMES = tuple(measure.name for measure in _ALL if measure.kind == "count")
FLAG_NAMES = ("unstable", "unstable_se")
TEST = "test"
"""The term under which a test without an estimand is recorded."""
NO_VARIANCE, FORMER = "no_variance", "not_in_scenario"
OCCASIONAL_FLAGS = (NO_VARIANCE, FORMER)
"""The flags that a summary has only if they are set somewhere."""
DIAGNOSTIC_SUFFIXES = ("_mean", "_sd")
MCSE, USED = VARIABLE_SUFFIXES = ("_mcse", "_used")
"""The suffixes for a measure's Monte Carlo error, and for the replicates that it uses."""
UNPAIRED = "_n_unpaired"
"""The suffix for the data sets that a measure uses for an estimator or the reference alone."""

SUMMARY_NAMES = frozenset(
    [
        *MEASURE_NAMES,
        *(f"{name}_mcse" for name in MEASURE_NAMES),
        *COUNT_NAMES,
        *FLAG_NAMES,
        *("truth", "estimator", "term"),
    ]
)
"""The names in a summary, which a factor cannot have since it is a dimension there."""
