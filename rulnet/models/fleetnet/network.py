"""The network: encode each snapshot, regress on the reference snapshots, and turn the result into quantiles.

The regression is Gaussian-process algebra on learned kernels, so learning from reference cells is built in, whatever
their number, and pretraining need only find what makes two histories alike.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from rulnet.models.fleetnet import regression
from rulnet.models.fleetnet.episodes import Queries, References
from rulnet.models.fleetnet.features import FEATURE_COUNT
from rulnet.models.fleetnet.layers import Block, Readout, full_precision, precise
from rulnet.models.fleetnet.peers import Peers, compare, gather_peers, standing_width
from rulnet.models.fleetnet.regression import Columns, Differences, KernelPoints, Posterior, Prediction, outer
from rulnet.models.fleetnet.snapshots import Snapshots, Traits
from rulnet.models.fleetnet.target import LEVELS, MEDIAN, from_target, log_life, target_of_life, to_target

WIDTH = 160
KERNELS = 3
_POSITION = 24  # dimensions of a kernel's space
_BASIS = 12  # functions in a kernel's linear part
_SUMMARY = 64  # numbers that describe a reference fleet
_OUTCOMES = 4  # numbers that tell the summary how a reference cell fared
_EXPECTATION = 6  # numbers that set an expected life against the forecast
_TRAITS = len(Traits._fields)
_RELATIVE = 3 * _TRAITS + 1

#: The least spread that each trait is given, so that a uniform fleet does not magnify noise.
_LEAST_SPREAD = Traits(log_age=0.05, log_size=0.002, temperature_c=1.0, predicted_life=0.03)
#: A difference from the fleet's mean that matters in any fleet.
_NOTABLE_DIFFERENCE = Traits(log_age=1.0, log_size=0.03, temperature_c=10.0, predicted_life=0.5)
#: A spread within a fleet that is neither small nor large.
_USUAL_SPREAD = Traits(log_age=0.1, log_size=0.01, temperature_c=3.0, predicted_life=0.1)
#: Where a new network starts the logs of a kernel's amplitude, own spread, noise and condition's amplitude.
_STARTING_LOG_SIZES = (-1.3, -2.3, -3.0, -3.0)
_HALF_WEIGHT_STD = 0.2  # a peer whose completed target is this uncertain counts by half
_FLAG_GAIN = 10  # so that a single vector of weights learns as fast as a layer
_JITTER = 1e-4


class Encoding(NamedTuple):
    """Snapshots' hidden states, and a normal law of the target from the history alone."""

    hidden: Tensor
    mean: Tensor
    spread: Tensor


class Outcomes(NamedTuple):
    """The reference snapshots' targets, [fleets, snapshots]. A censored cell's life is completed by a forecast."""

    target: Tensor
    imputation_std: Tensor  # the spread of a completed target; 0 for a failed cell


class FleetSummary(NamedTuple):
    """The reference fleet as a whole, [fleets, 1, ...]."""

    centre: Tensor  # of the traits, with the log of the life for that of the age; NaN where unknown
    spread: Tensor
    embedding: Tensor


class Context(NamedTuple):
    """All that forecasts need of the reference cells."""

    summary: FleetSummary
    peers: Peers
    posterior: Posterior

    def factorised(self) -> Self:
        return self._replace(posterior=self.posterior.factorised())


class Output(NamedTuple):
    quantiles: Tensor  # [fleets, queries, LEVELS]
    means: Tensor  # [fleets, queries, 1 + KERNELS]: from the history alone, then by each kernel
    spreads: Tensor
    similarity: Tensor  # [fleets, queries, references], from 0 to 1


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        standing = standing_width(FEATURE_COUNT)
        self.embed = nn.Linear(FEATURE_COUNT, WIDTH)
        self.unknown_age = nn.Parameter(torch.zeros(WIDTH))
        self.encoder = nn.Sequential(Block(WIDTH), Block(WIDTH))
        self.alone = Readout(WIDTH, 2)
        self.digest = nn.Sequential(nn.Linear(WIDTH + _OUTCOMES + _RELATIVE, WIDTH), nn.SiLU())
        self.summarise = nn.Sequential(nn.Linear(WIDTH + 1 + _TRAITS, WIDTH), nn.SiLU(), nn.Linear(WIDTH, _SUMMARY))
        self.inform = nn.Linear(_SUMMARY + _RELATIVE + standing, WIDTH)
        self.informed = nn.Sequential(Block(WIDTH), Block(WIDTH), nn.LayerNorm(WIDTH))
        self.to_points = Readout(WIDTH, KERNELS * (1 + len(_STARTING_LOG_SIZES) + _POSITION + _BASIS))
        self.direct = nn.Linear(standing + _RELATIVE, KERNELS * (_POSITION + _BASIS), bias=False)
        self.relevance = Readout(_SUMMARY, KERNELS * (_POSITION + _BASIS))
        self.gather = nn.Linear(KERNELS * regression.EVIDENCE, WIDTH)
        self.decoder = nn.Sequential(Block(WIDTH), nn.LayerNorm(WIDTH))
        self.to_quantiles = Readout(WIDTH, KERNELS + 1 + len(LEVELS))
        self.expectation = nn.Linear(_EXPECTATION, WIDTH)
        self.adviser = Block(WIDTH)

    def encode(self, snapshots: Snapshots) -> Encoding:
        hidden = precise(self.embed(snapshots.features.to(self.embed.weight.dtype)))
        hidden = self.encoder(hidden + _FLAG_GAIN * snapshots.age_unknown[..., None] * self.unknown_age)
        hidden = functional.layer_norm(hidden, hidden.shape[-1:])
        mean, log_spread = self.alone(hidden).unbind(-1)
        return Encoding(hidden, 4 * mean, (2 * log_spread - 0.7).exp())

    def condition_on(self, references: References) -> Context:
        """Summarise the fleet, then regress on its snapshots in the kernels that this summary tunes."""
        snapshots, present = references.snapshots, references.present
        encoding = self.encode(snapshots)
        outcomes = complete(references, encoding)
        same_cell = same_cell_pairs(references)
        summary = self._summarise(snapshots, encoding, outcomes, present / same_cell.sum(-1).clamp_min(1))
        with full_precision(present):
            weight = present / (1 + (outcomes.imputation_std / _HALF_WEIGHT_STD) ** 2)
            peers, standing = gather_peers(snapshots, outcomes.target, encoding.mean.detach(), weight, same_cell)
        _, points = self._kernel_points(snapshots, encoding, summary, standing, present)
        with full_precision(present):
            columns = Columns.of(points, references.condition)
            prior = regression.reference_covariance(points, columns, references.condition, snapshots.log_age, same_cell)
            residual = (outcomes.target[:, None] - points.mean) * present[:, None]
            covariance, differences = _observed(prior, references, outcomes)
        posterior = Posterior(points, columns, present, residual, covariance, differences)
        return Context(summary, peers, posterior)

    def forward(self, context: Context, queries: Queries) -> Output:
        """Each query is forecast on its own: nothing passes between them."""
        with full_precision(queries.snapshots.features):
            standing = compare(context.peers, queries.snapshots)
        return self.respond(context, queries, self.encode(queries.snapshots), standing)

    def respond(self, context: Context, queries: Queries, encoding: Encoding, standing: Tensor) -> Output:
        """The rest of `forward`, from the queries' `encoding` and their `standing` among the peers."""
        snapshots = queries.snapshots
        everyone = torch.ones_like(queries.condition, dtype=torch.bool)
        hidden, points = self._kernel_points(snapshots, encoding, context.summary, standing, everyone)
        with full_precision(hidden):
            prediction = regression.predict(context.posterior, points, queries.condition)
        hidden = self._with_expected_life(hidden + self.gather(prediction.evidence), queries, prediction)
        return Output(
            quantiles=self._decode(hidden, prediction),
            means=torch.cat([encoding.mean[..., None], prediction.mean.mT], -1),
            spreads=torch.cat([encoding.spread[..., None], prediction.spread.mT], -1),
            similarity=prediction.similarity.detach().mean(1),
        )

    def _summarise(self, snapshots: Snapshots, encoding: Encoding, outcomes: Outcomes, weight: Tensor) -> FleetSummary:
        """`weight` [fleets, snapshots] makes each cell count once."""
        target, imputation_std = outcomes
        weight = weight[..., None].to(target)
        cells = weight.sum(1, keepdim=True)
        log_lives = log_life(target, snapshots.log_age)
        centre, spread = _moments(torch.cat([log_lives[..., None], snapshots.traits], -1), weight)

        surprise = target - encoding.mean.detach()
        longevity = (log_lives - centre[..., 0]).nan_to_num()
        fared = torch.stack([target / 2, surprise, 3 * imputation_std, 2 * longevity], -1)
        digest = self.digest(torch.cat([encoding.hidden, fared, _relative(snapshots, centre, spread)], -1))
        pooled = (weight * digest).sum(1, keepdim=True) / cells.clamp_min(1)
        variety = (spread / spread.new_tensor(_USUAL_SPREAD)).asinh()
        return FleetSummary(centre, spread, precise(self.summarise(torch.cat([pooled, cells.log1p(), variety], -1))))

    def _kernel_points(
        self, snapshots: Snapshots, encoding: Encoding, summary: FleetSummary, standing: Tensor, present: Tensor
    ) -> tuple[Tensor, KernelPoints]:
        """The hidden states once they know the fleet, and where each kernel puts the snapshots."""
        relative = _relative(snapshots, summary.centre, summary.spread)
        embedding = summary.embedding.expand(-1, standing.shape[1], -1)
        hidden = self.informed(encoding.hidden + self.inform(torch.cat([embedding, relative, standing], -1)))

        widths = [1, len(_STARTING_LOG_SIZES), _POSITION + _BASIS]
        shift, log_sizes, coordinates = _by_kernel(self.to_points(hidden)).split(widths, -1)
        sizes = (2 * log_sizes + log_sizes.new_tensor(_STARTING_LOG_SIZES)).clamp(-7, 1.5).exp()
        amplitude, own, noise, by_condition = (sizes * present[:, None, :, None]).unbind(-1)

        direct = 0.25 * _by_kernel(precise(self.direct(torch.cat([standing, relative], -1))))
        relevance = _by_kernel(self.relevance(summary.embedding)).clamp(-4, 3).exp()
        position, basis = ((coordinates + direct) * relevance).split([_POSITION, _BASIS], -1)
        mean = encoding.mean[:, None] + 2 * shift[..., 0]
        return hidden, KernelPoints(mean, amplitude, own, noise, by_condition, position, basis * amplitude[..., None])

    def _with_expected_life(self, hidden: Tensor, queries: Queries, prediction: Prediction) -> Tensor:
        """Tell the decoder of the expected life, and how far it lies from the life that the kernels forecast."""
        known = queries.log_expected_life.isfinite()
        in_ages = (queries.log_expected_life - queries.snapshots.log_age).nan_to_num(0.0)
        mean = prediction.mean.mean(1).detach()
        spread = prediction.spread.mean(1).detach()
        expected = target_of_life(in_ages)
        excess = in_ages - from_target(mean).log1p()
        parts = [torch.ones_like(mean), in_ages / 2, expected / 2, excess, (4 * excess).asinh()]
        parts.append(((expected - mean) / spread).asinh())
        return self.adviser(hidden + self.expectation(torch.stack(parts, -1) * known[..., None]))

    def _decode(self, hidden: Tensor, prediction: Prediction) -> Tensor:
        """Weigh the kernels, then move, widen and skew the normal law that they give."""
        widths = [KERNELS, 1, 1, len(LEVELS) - 1]
        logits, log_widening, shift, log_gaps = self.to_quantiles(self.decoder(hidden)).split(widths, -1)
        trust = logits.softmax(-1)
        scale = ((trust * prediction.spread.mT.log()).sum(-1, keepdim=True) + log_widening).exp()
        median = (trust * prediction.mean.mT).sum(-1, keepdim=True) + scale * shift
        gaps = torch.special.ndtri(scale.new_tensor(LEVELS)).diff() * log_gaps.clamp(-6, 4).exp()
        scores = functional.pad(gaps.cumsum(-1), (1, 0))
        return median + scale * (scores - scores[..., MEDIAN, None])


def same_cell_pairs(references: References) -> Tensor:
    """[fleets, snapshots, snapshots] true for two snapshots of one cell."""
    cell, present = references.cell, references.present
    return (cell[:, :, None] == cell[:, None]) & present[:, None] & present[:, :, None]


def complete(references: References, encoding: Encoding) -> Outcomes:
    """Each snapshot's target. A censored cell gets the life that its history alone predicts at its last reading."""
    final = references.final.clamp_min(0)
    log_age = references.snapshots.log_age
    age_ratio = (log_age.gather(1, final) - log_age).exp().where(references.final >= 0, 0)
    mean = encoding.mean.detach().gather(1, final)
    spread = encoding.spread.detach().gather(1, final)

    def target_at(score: int) -> Tensor:
        return to_target(references.survived + age_ratio * from_target(mean + score * spread))

    return Outcomes(target_at(0), (target_at(1) - target_at(-1)) / 2)


def _observed(prior: Tensor, references: References, outcomes: Outcomes) -> tuple[Tensor, Differences]:
    """The covariance of what was observed, from the `prior` covariance of the targets, and the map between the two.

    Of a censored cell, only the cycles between each snapshot and its last are known. So a snapshot's target y is a
    known function of the last one's, y_last. To first order about the completed life,

        y - slope * y_last = completed y - slope * completed y_last,

    and this difference is what the regression is given. A guess at the life thus never counts as evidence, while
    the cells that are furthest along show the others their way.
    """
    last = references.final.clamp_min(0)
    censored = (references.final >= 0) & references.present
    shifted_rul = outcomes.target + references.snapshots.log_age  # log(RUL + FLOOR * age)
    slope = (shifted_rul.gather(1, last) - shifted_rul).clamp_max(0).exp() * censored
    differences = Differences(last, slope)
    covariance = differences.apply(differences.apply(prior).mT)

    curvature = slope * (1 - slope) * outcomes.imputation_std.gather(1, last) ** 2  # the size of the second-order term
    unobserved = censored & (last == torch.arange(last.shape[1], device=last.device))
    error = same_cell_pairs(references) * outer(curvature) + torch.diag_embed(unobserved + _JITTER * censored)
    return covariance + error[:, None], differences


def _moments(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean, NaN if there is no value, and spread over the snapshots, passing over NaN."""
    known = weight * values.isfinite()
    total = known.sum(1, keepdim=True)
    mean = (known * values.nan_to_num()).sum(1, keepdim=True) / total
    variance = (known * (values - mean).nan_to_num() ** 2).sum(1, keepdim=True) / total
    return mean, variance.nan_to_num().sqrt()


def _relative(snapshots: Snapshots, centre: Tensor, spread: Tensor) -> Tensor:
    """[fleets, snapshots, _RELATIVE] the age and the traits against the fleet's; 0 where either is unknown."""
    difference = torch.cat([snapshots.log_age[..., None], snapshots.traits], -1) - centre
    in_spreads = difference / (spread + spread.new_tensor(_LEAST_SPREAD))
    in_units = difference / difference.new_tensor(_NOTABLE_DIFFERENCE)
    if_typical = target_of_life(-difference[..., :1])
    parts = [in_spreads.asinh(), in_units.asinh(), if_typical / 2, difference.isfinite()]
    return torch.cat(parts, -1).nan_to_num(0.0).clamp(-6, 6)


def _by_kernel(values: Tensor) -> Tensor:
    """From [fleets, snapshots, KERNELS * n] to [fleets, KERNELS, snapshots, n]."""
    return values.unflatten(-1, (KERNELS, -1)).transpose(1, 2)
