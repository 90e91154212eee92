"""Fine-tune MiniLM on Reuters topics: pruned, with few weights changed, or with fewer units.

It tells the 8 largest topics from a story's first 24 tokens, in steps of 16 stories. The embeddings
are frozen, and the head starts as a linear probe. Each method takes the best of three learning
rates on 500 validation stories, and is tested on 2,208. Both kinds of pruning rank all the matrices
together, on one cubic schedule.
"""

import argparse
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.linear_model import LogisticRegression

import adaprox
from adaprox import Layout
from experiments import minilm
from experiments.benchmark.timing import race, repeated
from experiments.magnitude_pruning import magnitude_pruning
from experiments.reuters_stories import Stories, single_topic_stories
from experiments.shrunk_report import savings

TOPICS, TOKENS, BATCH, PROBED = 8, 24, 16, 500

Optimizer: TypeAlias = optax.GradientTransformation
Method: TypeAlias = Callable[[optax.Schedule, Any, int, Layout], Optimizer]
"""From the learning rate, a share or a strength, the number of steps and the layout."""


def ramp(steps: int) -> tuple[int, int]:
    """Between 10% and 70% of the run."""
    return steps // 10, steps // 10 + steps * 6 // 10


def dense(rate: optax.Schedule, _: Any, steps: int, layout: Layout) -> Optimizer:
    return optax.adamw(rate)


def budget(rate: optax.Schedule, share: Any, steps: int, layout: Layout) -> Optimizer:
    return adaprox.adamw(rate, constraint=adaprox.top_k(share, layout=layout, ramp=ramp(steps)))


def few_changes(rate: optax.Schedule, strength: Any, steps: int, layout: Layout) -> Optimizer:
    return adaprox.adam(rate, penalty=adaprox.l1(strength, center="init", mask=layout.kernels))


def magnitude(rate: optax.Schedule, share: Any, steps: int, layout: Layout) -> Optimizer:
    kept = adaprox.top_k(share, layout=layout, ramp=ramp(steps))
    return magnitude_pruning(optax.adamw(rate), kept)


def units(rate: optax.Schedule, share: Any, steps: int, layout: Layout) -> Optimizer:
    return adaprox.adamw(rate, constraint=adaprox.top_units(share, layout, ramp=ramp(steps)))


def units_by_size(rate: optax.Schedule, share: Any, steps: int, layout: Layout) -> Optimizer:
    return magnitude_pruning(optax.adamw(rate), adaprox.top_units(share, layout, ramp=ramp(steps)))


class Texts(NamedTuple):
    tokens: Any
    topics: Any

    def take(self, rows: Any) -> "Texts":
        return Texts(self.tokens[rows], self.topics[rows])


class FineTuner:
    """The embedding tables stay frozen, which halves the optimiser's work."""

    def __init__(self, layers: int, steps: int, train: Texts) -> None:
        self.steps, self.encoder = steps, minilm.Encoder(layers)
        weights = minilm.pretrained(layers)
        self.tables = {name: weights.pop(name) for name in ("words", "places")}
        # The head starts as a linear probe, so that the first gradients already make sense.
        sample = train.take(slice(PROBED))
        vectors = jax.jit(self.encoder.apply)({"params": weights | self.tables}, sample.tokens)
        probe = LogisticRegression(max_iter=1000).fit(vectors, sample.topics)
        head = {"kernel": jnp.asarray(probe.coef_.T), "bias": jnp.asarray(probe.intercept_)}
        self.start = {"encoder": weights, "head": head}
        # The new head is left free.
        self.layout = adaprox.layout(
            self.scores, self.start, self.tables, sample.tokens, exclude="^head"
        )
        order = np.random.default_rng(0).permutation(len(train.topics))
        self.batches = [train.take(rows) for rows in np.resize(order, (steps, BATCH))]
        self._compile()

    def narrowed_to(self, params: Any) -> "FineTuner":
        """With a plain encoder of their widths."""
        other, layer = copy.copy(self), params["encoder"]["layer_0"]
        heads, hidden = len(layer["query"]["bias"]) // minilm.HEAD_SIZE, len(layer["up"]["bias"])
        other.start, other.encoder = params, self.encoder.clone(heads=heads, hidden=hidden)
        other._compile()
        return other

    def _compile(self) -> None:
        self.compiled_step = jax.jit(self.step, static_argnums=0, donate_argnums=1)
        self.compiled_scores = jax.jit(self.scores)

    def scores(self, params: Any, tables: Any, tokens: jax.Array) -> jax.Array:
        vectors = self.encoder.apply({"params": params["encoder"] | tables}, tokens)
        return vectors @ params["head"]["kernel"] + params["head"]["bias"]

    def optimizer(self, method: Method, rate: Any, knob: Any) -> optax.GradientTransformation:
        def warm_then_falling(count: Any) -> jax.Array:
            return rate * jnp.interp(
                count, jnp.array([-1, 0.1 * self.steps, self.steps]), jnp.array([0, 1, 0])
            )

        return method(warm_then_falling, knob, self.steps, self.layout)

    def step(self, method: Method, carry: Any, tables: Any, batch: Texts, *setting: Any) -> Any:
        """The setting is traced, so each method compiles once."""

        def loss(params: Any) -> jax.Array:
            scores = self.scores(params, tables, batch.tokens)
            return optax.softmax_cross_entropy_with_integer_labels(scores, batch.topics).mean()

        params, state = carry
        updates, state = self.optimizer(method, *setting).update(
            jax.grad(loss)(params), state, params
        )
        return optax.apply_updates(params, updates), state

    def begin(self, method: Method, *setting: float) -> Any:
        params = jax.tree.map(jnp.copy, self.start)
        return params, self.optimizer(method, *setting).init(params)

    def train(self, method: Method, *setting: float) -> Any:
        carry = self.begin(method, *setting)
        for batch in self.batches:
            carry = self.compiled_step(method, carry, self.tables, batch, *setting)
        return carry[0]

    def accuracy(self, params: Any, texts: Texts, apply: Any = None) -> float:
        parts = np.split(texts.tokens, range(100, len(texts.tokens), 100))
        apply = apply or self.compiled_scores
        scores = np.concatenate([apply(params, self.tables, x) for x in parts])
        return float(np.mean(scores.argmax(axis=1) == texts.topics))


def load_texts(most: int | None) -> tuple[Texts, Texts, Texts]:
    """For training, for validation and for the test."""
    train, test = single_topic_stories(TOPICS)
    names = np.unique(train.topics)

    def shuffled(stories: Stories) -> Texts:
        texts = Texts(
            minilm.tokenize(stories.texts, TOKENS), np.searchsorted(names, stories.topics)
        )
        return texts.take(np.random.default_rng(0).permutation(len(stories.texts)))

    known = shuffled(train)
    return (
        known.take(slice(500, None)),
        known.take(slice(most or 500)),
        shuffled(test).take(slice(most)),
    )


def time_steps(tuner: FineTuner) -> None:
    settings = {dense: (1e-4, 1.0), budget: (1e-4, 0.1), few_changes: (1e-4, 1e-4)}
    works = [
        repeated(
            functools.partial(tuner.step, method),
            tuner.begin(method, *s),
            tuner.tables,
            tuner.batches[0],
            *s,
        )
        for method, s in settings.items()
    ]
    race(*works, rounds=tuner.steps // 10 + 1)  # until the budget binds
    times = race(*works, rounds=11)
    for method, seconds in zip(settings, times, strict=True):
        print(
            f"{method.__name__}: {seconds * 1e3:.0f} ms a step, {seconds / times[0]:.2f} of dense"
        )


def summary(tuner: FineTuner, params: Any, test: Texts) -> str:
    zeros, unchanged = (
        adaprox.sparsity(params, layout=tuner.layout, center=center).roles["kernel"].zero_share
        for center in (None, tuner.start)
    )
    accuracy = tuner.accuracy(params, test)
    return f"test accuracy {accuracy:.1%}, zeros {zeros:.1%}, changed {1 - unchanged:.1%}"


def shrunk_summary(tuner: FineTuner, params: Any, test: Texts) -> str:
    inputs = tuner.tables, test.tokens[:BATCH]
    small_apply, small = adaprox.shrink(tuner.scores, params, *inputs)
    saved = savings((tuner.scores, params), (small_apply, small), *inputs)
    return f"test accuracy {tuner.accuracy(small, test, small_apply):.1%} once shrunk, {saved}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help="by default, all")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--layers", type=int, default=minilm.LAYERS, help="use only the first few")
    parser.add_argument("--scored", type=int, help="score on only this many stories, at most 500")
    parser.add_argument("--rates", type=float, nargs="+", default=[1e-4, 3e-4, 1e-3])
    parser.add_argument("--shares", type=float, nargs="+", default=[0.2, 0.05], help="to keep")
    parser.add_argument("--strengths", type=float, nargs="+", default=[1e-4, 1e-3])
    parser.add_argument("--units", type=float, default=0.5, help="the share to keep")
    parser.add_argument("--time", action="store_true", help="time whole training steps instead")
    options = parser.parse_args(arguments)

    runs: list[tuple[Method, float]] = [
        (dense, 1.0),
        *((method, share) for share in options.shares for method in (budget, magnitude)),
        *((few_changes, strength) for strength in options.strengths),
        *((method, options.units) for method in (units_by_size, units)),
    ]
    names = dict.fromkeys(method.__name__ for method, _ in runs)
    if unknown := set(options.methods) - set(names):
        parser.error(f"no method {unknown.pop()!r}; choose among {', '.join(names)}")

    train, validation, test = load_texts(options.scored)
    tuner = FineTuner(options.layers, options.steps, train)
    if options.time:
        return time_steps(tuner)
    for method, knob in (run for run in runs if run[0].__name__ in (options.methods or names)):
        trained = {rate: tuner.train(method, rate, knob) for rate in options.rates}
        scores = {rate: tuner.accuracy(params, validation) for rate, params in trained.items()}
        params = trained[rate := max(scores, key=scores.__getitem__)]
        describe = shrunk_summary if method in (units, units_by_size) else summary
        print(
            f"{method.__name__} {knob:g}: rate {rate:g}, {describe(tuner, params, test)}; "
            f"validation {', '.join(f'{score:.1%}' for score in scores.values())}",
            flush=True,
        )


if __name__ == "__main__":
    main()
