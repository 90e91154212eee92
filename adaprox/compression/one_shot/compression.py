"""One run of `compress`: its checks, and then its passes over the batches."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from adaprox.compression.one_shot.calibration import Calibration, Pass
from adaprox.compression.one_shot.gradients import Gradients
from adaprox.compression.one_shot.mean_shifts import NextBiases, centered
from adaprox.compression.one_shot.new_weights import NewWeights
from adaprox.compression.one_shot.output_grams import block_sizes
from adaprox.compression.one_shot.plan import Plan, require_supported
from adaprox.compression.one_shot.reader_problems import reader_problems
from adaprox.compression.one_shot.room import require_room
from adaprox.compression.one_shot.squared_gradients import measured_gradients
from adaprox.core.journal import Journal
from adaprox.core.precision import PyTree, divide
from adaprox.core.progress import Progress
from adaprox.core.storage import Arrays
from adaprox.core.system.console_text import text_table
from adaprox.core.system.freed_memory import release_freed_memory
from adaprox.geometry.combined_terms import constraints_in
from adaprox.geometry.terms import Constraints
from adaprox.solvers.full_metric.blas_threads import blas_threads_for
from adaprox.solvers.full_metric.layer_problem import LayerProblem
from adaprox.solvers.full_metric.matrix_steps import FULL, QUICK, Effort
from adaprox.tracing.find_layout import layout
from adaprox.tracing.kernels.matrices import Matrix
from adaprox.tracing.traced_model import Skeleton, Variables, arrays_of, named_arrays, only_arrays

SURVEYED = 4  # one batch in so many serves to choose formats, if that leaves as many


class Compression:
    def __init__(
        self,
        loss: Callable[..., Any],
        params: PyTree,
        batches: list[PyTree],
        constraint: Constraints,
        encode: bool,
        mend: bool,
    ) -> None:
        """From shapes alone, it refuses what cannot be done or would not fit."""
        sets = constraints_in(constraint)
        self._variables, self._mend, self._batches = Variables.of(params), mend, len(batches)
        if not sets:
            raise ValueError("compress needs a constraint, such as adaprox.n_of_m(2, 4)")
        for each in sets:
            require_supported(each)
        for name, x in named_arrays(self._variables.params):
            if isinstance(x, jax.core.Tracer | jax.ShapeDtypeStruct):
                raise TypeError(f"the leaf {name!r} has no values: call compress outside jit")
        own = None if all(each._layout for each in sets) else layout(loss, params, batches[0])
        arrays = only_arrays(self._variables.params)
        self._plan = Plan([each.under(own) for each in sets], arrays, encode)
        if not self._plan.kernels:
            raise ValueError("compress found no kernel to constrain: print adaprox.layout")
        self._calibrated = functools.partial(
            Calibration, loss, self._variables, batches, self._plan.kernels
        )
        self._calibration = self._calibrated()
        require_room(self._calibration, self._plan, versions=1 + mend)

    def units_to_reorder(self) -> Constraints:
        return self._plan.units_to_reorder()

    def result(self, journal: Journal, quick: bool, progress: bool, report: bool) -> PyTree:
        own, gradients = self._gradients(journal, quick, progress)
        if any(x.group.parts for x in self._calibration.losses) and not gradients.are_finite:
            self._calibration = self._calibrated(pads=False)  # the model may divide by padding's 0
            own, gradients = self._gradients(journal, quick, progress)
        calibration, plan, matrices = self._calibration, self._plan, self._calibration.matrices
        plan.share_out(matrices, gradients, calibration.weights)
        if plan.format_choices:
            of_costs = own.under(plan.format_choices.facts())
            plan.choose_formats(matrices, self._costs(gradients, of_costs, progress))

        journal = own.under(itertools.chain(plan.facts(), [f"{quick=} {self._mend=}"]))
        effort = QUICK if quick else FULL
        biases = NextBiases(calibration, list(filter(plan.has_units, matrices)))
        for number, choices in enumerate(plan.units.values()):
            if shared := choices.sharing(matrices):
                problems = reader_problems(calibration, gradients, biases, shared)
                survey = functools.partial(choices.survey, matrices, problems, effort)
                choices.settle(journal.once(f"shared units {number}", survey))
        new = NewWeights(calibration, plan, biases, journal)
        stream = Pass(calibration, [new.so_far, calibration.original][: 1 + self._mend])
        shown = self._progress("compress", progress)
        is_whole = all(matrix.name in journal for matrix in matrices)
        for matrix in matrices:
            if matrix.name not in journal:
                kept = self._step(matrix, stream, gradients, biases, effort, report)
                journal.add(matrix.name, kept)
            elif not is_whole:
                stream.skip(matrix)
            new.finish(matrix)
            plan.settle(matrix, journal.read)
            release_freed_memory()
            shown.advance(math.prod(matrix.kernel.sides), matrix.name)
        if report:
            rows = [self._row(matrix, journal.read(matrix.name)) for matrix in matrices]
            print(text_table([["kernel", "inputs×outputs", "zeros", "error", "format"], *rows]))
        return self._model_of(list(new.leaves()))

    def _gradients(self, journal: Journal, quick: bool, shown: bool) -> tuple[Journal, Gradients]:
        """With the journal of this calibration."""
        calibration, plan, matrices = self._calibration, self._plan, self._calibration.matrices
        journal = journal.under(calibration.facts())
        ranked = [matrix for own in plan.sharing(matrices).values() for matrix in own]
        blocks = block_sizes(calibration, [] if quick else list(filter(plan.only_rounds, matrices)))
        on_batch = Progress("gradients", self._batches, shown).advance
        return journal, measured_gradients(calibration, ranked, blocks, journal, on_batch)

    def _progress(self, job: str, is_shown: bool) -> Progress:
        sizes = (math.prod(matrix.kernel.sides) for matrix in self._calibration.matrices)
        return Progress(job, sum(sizes), is_shown)

    def _costs(self, gradients: Gradients, journal: Journal, progress: bool) -> Arrays:
        """Of each format on each matrix, from a pass of the original model."""
        calibration, choices = self._calibration, self._plan.format_choices
        assert choices

        def measure() -> Arrays:
            every = SURVEYED if self._batches >= SURVEYED**2 else 1
            stream, costs = Pass(calibration, [calibration.original], every), {}
            shown = self._progress("choosing formats", progress)
            for matrix in calibration.matrices:
                rows = gradients.row_weights(matrix, self._plan.tuning(matrix).power)
                w, moments = stream.moments(matrix, rows)
                squares = gradients.by_output(matrix)[0], gradients.of_lookups(matrix)
                with calibration.placement.solving():
                    costs[f"of {matrix.name}"] = choices.costs(matrix, w, moments, *squares)
                release_freed_memory()
                shown.advance(w.size, matrix.name)
            return costs

        return {key.removeprefix("of "): x for key, x in journal.once("costs", measure).items()}

    def _step(
        self,
        matrix: Matrix,
        stream: Pass,
        gradients: Gradients,
        biases: NextBiases,
        effort: Effort,
        report: bool,
    ) -> dict[str, Any]:
        tuning = self._plan.tuning(matrix)
        rows = gradients.row_weights(matrix, tuning.power)
        w, moments = stream.moments(matrix, rows, with_ones=matrix in biases)
        with self._calibration.placement.solving(), blas_threads_for(*matrix.kernel.sides):
            moments, means = centered(moments, w) if matrix in biases else (moments, None)
            importance = self._plan.importance(matrix, w)
            problem = jax.block_until_ready(LayerProblem.of(w, moments, importance, tuning.ridge))
            del w, moments  # the solver needs their room
            problem = problem._replace(output_gram=gradients.output_metric(matrix))
            found, kept = self._plan.step(matrix, problem, effort)
            if not jnp.isfinite(found).all():
                raise ValueError(f"the step for the kernel {matrix.name!r} is not finite")
            kept |= {"report": _zeros_and_error(problem, found)} if report else {}
            shift = means and means.shift(found)
        return kept | ({"bias": biases.change(matrix, shift)} if means else {})

    def _row(self, matrix: Matrix, kept: Arrays) -> list[str]:
        """A step that an earlier run took with no report has no figures."""
        figures = ["", ""]
        if "report" in kept:
            zeros, error = kept["report"]
            figures = [f"{zeros:.1%}", f"{error:.2%}"]
        shape = "×".join(map(str, matrix.kernel.sides))
        return [matrix.name, shape, *figures, self._plan.format_name(matrix.kernel)]

    def _model_of(self, leaves: list[Any]) -> PyTree:
        params = self._variables.params
        finished = self._plan.finished(leaves[: len(arrays_of(params))])
        return self._variables._replace(params=Skeleton.of(params).filled(finished)).merged()


@jax.jit
def _zeros_and_error(problem: LayerProblem, found: jax.Array) -> jax.Array:
    plain = problem._replace(importance=jnp.ones_like(problem.importance))
    error = jnp.sqrt(divide(plain.costs(found).sum(), plain.costs(jnp.zeros_like(found)).sum()))
    return jnp.array([jnp.mean(found == 0), error])
