"""Finding pretrained weights."""

from importlib import resources

from rulnet.errors import RulnetError
from rulnet.models.fleetnet.network import Network
from rulnet.storage.checkpoint import Checkpoint, read_checkpoint

SHIPPED = "shipped"
_PREFIX = "network."


def shipped_name(generation: int) -> str:
    """What `model.weights` calls the shipped weights of a generation."""
    return f"generation{generation}"


def generation_of(path: str) -> int:
    """The generation of the fleetnet checkpoint at `path`."""
    return int(_fleetnet_checkpoint(path).arguments["generation"])


def load_weights(network: Network, source: str, generation: int) -> None:
    """Give `network` its generation's shipped weights, or those of the fleetnet checkpoint at the path `source`."""
    if source in (SHIPPED, shipped_name(generation)):
        source = str(resources.files("rulnet.checkpoints") / f"fleetnet-{shipped_name(generation)}.ckpt")
    state = _fleetnet_checkpoint(source).state
    weights = {key.removeprefix(_PREFIX): value for key, value in state.items() if key.startswith(_PREFIX)}
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise _no_weights(source) from error


def _fleetnet_checkpoint(path: str) -> Checkpoint:
    checkpoint = read_checkpoint(path)
    if checkpoint.model != "fleetnet":
        raise _no_weights(path)
    return checkpoint


def _no_weights(path: str) -> RulnetError:
    return RulnetError(
        f"{path} holds no weights for this fleetnet. Set model.weights to {SHIPPED}, or to the model.ckpt that "
        "`rulnet train experiment=pretrain` writes."
    )
